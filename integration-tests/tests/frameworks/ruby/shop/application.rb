# frozen_string_literal: true

# A Rails application whose only line about Fenceline is its cache store. The actions are the tests' cases.
require "logger"
require "tmpdir"
require "rails"
require "active_record/railtie"
require "active_job/railtie"
require "action_controller/railtie"
require "action_view/railtie"
require_relative "world"

ENV["DATABASE_URL"] = "#{ENV.fetch("PRIMARY_URL")}?pool=12"

# Its settings.
class Shop < Rails::Application
  config.load_defaults Rails::VERSION::STRING.to_f
  config.root = __dir__
  config.paths["app/views"] = "views"
  config.eager_load = false
  config.cache_classes = true
  config.secret_key_base = "shop" * 16
  config.hosts.clear
  config.logger = Logger.new($stderr, level: :error)
  config.log_level = :error
  config.action_controller.perform_caching = true
  config.active_job.queue_adapter = :test
  config.cache_store = :fenceline_store, { namespace: "shop" }
  config.session_store :cache_store, key: "session"
end
Shop.initialize!
Shop.routes.draw { match ":case/:id", to: "shop#run", via: :all }

# A row with a number that only grows.
class Item < ActiveRecord::Base
  self.table_name = "item"

  def self.stock(id) = find(id).stock

  def self.cached_stock(id) = Rails.cache.fetch(["item", id]) { stock(id) }

  def self.restock(id) = where(id: id).update_all("stock = stock + 1")
end

# The same table, five seconds behind.
class ReplicaItem < ActiveRecord::Base
  self.table_name = "item"
  establish_connection(ENV.fetch("REPLICA_URL"))
end

# Reads a cached row.
class StockJob < ActiveJob::Base
  def perform(id) = Item.cached_stock(id)
end

require_relative "actions"

# Answers /CASE/ID with that method of Actions.
class ShopController < ActionController::Base
  include Actions

  skip_forgery_protection
  helper_method :id
  rate_limit to: 5, within: 1.minute, by: -> { id }, if: -> { params[:case] == "limited" } if respond_to?(:rate_limit)

  def run
    answer = Actions.instance_method(params[:case]).bind_call(self)
    render plain: answer.to_s unless performed?
  end

  private

  def id = params[:id].to_i

  def cached = Rails.cache
end
