# frozen_string_literal: true

# What scopes add to a page of 50 queries: the median ratio of alternating rounds. The argument is a PostgreSQL URL.
require "benchmark"
require "logger"
require "active_record"
require "active_support/cache/fenceline_store"

ROUNDS = 401
QUERIES = 50

ActiveRecord::Base.establish_connection(ARGV.fetch(0))
ActiveRecord::Base.connection.execute(
  "create temporary table watched as select id, 'title' as title from generate_series(1, #{QUERIES}) as id"
)

# A row of the page.
class Watched < ActiveRecord::Base
  self.table_name = "watched"
  self.primary_key = "id"
end

def page = ActiveRecord::Base.cache { 1.upto(QUERIES).map { |id| Watched.where(id: id).first.title } }

def seconds(&page) = Benchmark.realtime(&page)

def watched_seconds
  subscriber = ActiveSupport::Notifications.subscribe("sql.active_record", Fenceline::Hooks::Database)
  seconds { Fenceline.scope { page } }
ensure
  ActiveSupport::Notifications.unsubscribe(subscriber)
end

ActiveSupport::Notifications.unsubscribe(Fenceline::Hooks::SUBSCRIBER)
rounds = Array.new(ROUNDS) do |round|
  with, without = round.even? ? [watched_seconds, seconds { page }] : [seconds { page }, watched_seconds].reverse
  [with * 1000, without * 1000, with / without]
end
with, without, ratio = rounds.transpose.map { |all| all.sort[ROUNDS / 2].round(3) }
puts "#{with} ms watched, #{without} ms not, ratio #{ratio}"
