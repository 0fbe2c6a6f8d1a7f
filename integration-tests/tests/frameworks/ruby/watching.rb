# frozen_string_literal: true

# What scopes add to a page of 50 queries: the median ratio of alternating rounds. The argument is a PostgreSQL URL.
require "benchmark"
require "logger"
require "active_record"
require "active_support/cache/fenceline_store"

ROUNDS = 201
PAGES = 5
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

def seconds(&page) = Benchmark.realtime { PAGES.times(&page) } / PAGES

def watched_seconds
  subscriber = ActiveSupport::Notifications.subscribe("sql.active_record", Fenceline::Hooks::Database)
  seconds { Fenceline.scope { page } }
ensure
  ActiveSupport::Notifications.unsubscribe(subscriber)
end

ActiveSupport::Notifications.unsubscribe(Fenceline::Hooks::SUBSCRIBER)
rounds = Array.new(ROUNDS) do |round|
  if round.even?
    [watched_seconds, seconds { page }]
  else
    [seconds do
       page
     end, watched_seconds].reverse
  end
end
watched, plain, ratio = rounds.map do |with, without|
  [with, without, with / without]
end.transpose.map { |all| all.sort[ROUNDS / 2] }
puts format("%<watched>.2f ms watched, %<plain>.2f ms not, ratio %<ratio>.4f", watched: watched * 1e3,
                                                                               plain: plain * 1e3, ratio: ratio)
