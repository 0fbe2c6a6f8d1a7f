# frozen_string_literal: true

require File.expand_path("config/environment")

if ENV.key?("SNAPSHOTS")
  require_relative "checker"
  checker = Checker.new
  ActiveSupport::Notifications.subscribe("query.fenceline") { |*, event| checker.check(event) }
end

run Rails.application
