# frozen_string_literal: true

# A Rails application whose only lines about Fenceline are in its initializer. Each action runs a block of the test's.
require "logger"
require "stringio"
require "rails"
require "active_record/railtie"
require "active_job/railtie"
require "action_controller/railtie"
require "action_view/railtie"
require "fenceline"

RUN = Integer(ENV.fetch("RUN"))
LOG = StringIO.new
# A busy machine must not look like a hung sidecar.
Fenceline::QueryLink.send(:remove_const, :TIMEOUT_S)
Fenceline::QueryLink::TIMEOUT_S = Float(ENV.fetch("TIMEOUT_S", 30))

# Its settings.
class Store < Rails::Application
  config.load_defaults Rails::VERSION::STRING.to_f
  config.root = __dir__
  config.eager_load = false
  config.cache_classes = true
  config.secret_key_base = "store" * 16
  config.hosts.clear
  config.logger = Logger.new(LOG)
  config.log_level = :warn
  config.action_dispatch.show_exceptions = Rails::VERSION::MAJOR < 7 ? false : :none
  config.action_controller.perform_caching = true
  config.active_job.queue_adapter = :inline
  config.active_record.default_timezone = ENV.fetch("TIME_ZONE", "utc").to_sym
  if Rails::VERSION::MAJOR >= 7
    config.active_record.async_query_executor = :global_thread_pool
    config.active_record.query_log_tags_enabled = ENV.fetch("DATABASE_URL").include?("prepared_statements=false")
    config.active_record.query_log_tags = [{ request: -> { rand } }]
  end
end
Store.initialize!
Store.routes.draw { 200.times { |page| match "/#{page}", to: "pages#page#{page}", via: :all } }

# A row with a number that only grows.
class Item < ActiveRecord::Base
  self.table_name = "items_#{RUN}"
  self.primary_key = "id"
  has_many :notes
  validates :id, uniqueness: true

  def self.stock(id) = find(id).stock

  def self.restock(id) = where(id: id).update_all("stock = stock + 1")
end

# It is deleted with its item, by the database.
class Note < ActiveRecord::Base
  self.table_name = "notes_#{RUN}"
end

# A column of each type.
class Kind < ActiveRecord::Base
  self.table_name = "kinds_#{RUN}"
  attribute :span, :interval if ENV.fetch("DATABASE_URL").start_with?("postgres")
end

# Runs a block.
class BlockJob < ActiveJob::Base
  def perform = Thread.current[:job].call
end

# Answers every page with the request's block.
class PagesController < ActionController::Base
  skip_forgery_protection

  def action_missing(_name)
    instance_exec(&request.get_header("test.block"))
    head :ok unless performed?
  end
end

# Keeps its token, and the outcomes of its last request's SELECTs.
class User
  attr_accessor :cookie
  attr_reader :outcomes, :headers

  ActiveSupport::Notifications.subscribe("query.fenceline") { |*, event| @events&.push(event) }

  class << self
    attr_accessor :events
  end

  def request(method, page, &block)
    # A request would begin with what the test has written outside any.
    Thread.current.thread_variable_set(:fenceline_scope, nil)
    User.events = []
    value = nil
    env = { method: method, "HTTP_COOKIE" => cookie, "test.block" => proc { value = instance_exec(&block) } }
    _, @headers, body = Store.call(Rack::MockRequest.env_for("/#{page}", env.compact))
    body.close
    @cookie = headers["Set-Cookie"].to_s[/fenceline_token=[^;]*/] || cookie
    value
  ensure
    @outcomes = User.events.map { |event| event[:outcome] }
  end
end
