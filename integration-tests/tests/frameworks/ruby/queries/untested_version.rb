# frozen_string_literal: true

# Prints what the application logs, and how many statements three equal GETs send, with a version of ActiveRecord that
# the gem does not know.
require "logger"
require "active_record"
ActiveRecord::VERSION.send(:remove_const, :STRING)
ActiveRecord::VERSION::STRING = "6.0.0"
require_relative "application"

count = 0
ActiveSupport::Notifications.subscribe("sql.active_record") { |*, event| count += 1 if event[:name] == "Item Load" }
3.times { User.new.request("GET", 0) { Item.find(299) } }
puts LOG.string, "#{count} statements"
