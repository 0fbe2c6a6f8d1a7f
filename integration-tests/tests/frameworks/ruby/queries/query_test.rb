# frozen_string_literal: true

require_relative "application"
require "minitest/autorun"
require "minitest/mock"

# What the tests share. Each has a row and a page of its own, with the number +id+.
class QueryTest < Minitest::Test
  POSTGRES = ENV.fetch("DATABASE_URL").start_with?("postgres")
  IDS = (1..).each
  WAIT_S = 60

  # Lists the commands that go to the sidecar.
  module Spy
    def call(*command)
      QueryTest.commands&.push(command)
      super
    end
  end
  Fenceline::Sidecar.prepend(Spy)

  class << self
    attr_accessor :commands
  end

  attr_reader :id, :user

  def setup
    @id = IDS.next
    @user = User.new
    QueryTest.commands = []
  end

  def get(by = user, page = id, &block) = request("GET", by, page, &block)

  def post(&block) = request("POST", user, id, &block)

  # The block is given the controller.
  def request(method, by, page, &block) = by.request(method, page) { block.call(self) }

  def outcomes(&block) = get(&block).then { user.outcomes }

  def sent(name) = QueryTest.commands.select { |command| command.first == name }

  def eventually(what)
    deadline = Fenceline::Clock.now + WAIT_S
    until (value = yield)
      flunk "timed out until #{what}\n#{LOG.string}" if Fenceline::Clock.now > deadline
      sleep 0.05
    end
    value
  end

  # Repeats a stranger's GET until all its SELECTs hit, and returns its value then.
  def until_hits(&block)
    stranger = User.new
    value = nil
    eventually("it hits") do
      value = get(stranger, 0, &block)
      stranger.outcomes.uniq == [:hit]
    end
    value
  end

  def warm = until_hits { Item.stock(id) }

  def connection = ActiveRecord::Base.connection

  def settings = ActiveRecord::Base.connection_db_config.configuration_hash

  # A statement of another program's.
  def in_sql(text)
    client = POSTGRES ? PG.connect(ENV.fetch("DATABASE_URL")[/[^?]*/]) : Mysql2::Client.new(settings)
    client.query(text)
  ensure
    client&.close
  end

  def restock_in_sql = in_sql("update #{Item.table_name} set stock = stock + 1 where id = #{id}")

  # The statements that reach the database, as Rails reports them.
  def statements(&block)
    seen = []
    note = ->(*, event) { seen << event[:sql] unless event[:cached] || event[:name] == "SCHEMA" }
    ActiveSupport::Notifications.subscribed(note, "sql.active_record", &block)
    seen
  end

  def database = settings[:database]

  def name_and_outcome = [get { Item.find(id).name }, *user.outcomes]

  def assert_never_hits(name)
    3.times do
      found, outcome = name_and_outcome
      assert_equal name, found
      refute_equal :hit, outcome
    end
  end

  # Gives the block new connections, and leaves new ones behind.
  def on_new_connections(**changes)
    usual = settings
    ActiveRecord::Base.establish_connection(usual.merge(changes))
    connection.verify!
    yield
  ensure
    ActiveRecord::Base.establish_connection(usual)
    connection.verify!
  end
end
