# frozen_string_literal: true

# The seconds that a hit takes in each store: the medians of alternating rounds.
require "benchmark"
require "logger"
require "active_support/all"

ROUNDS = 31
READS = 2000
VALUE = Random.new(1).bytes(1000)
caches = [ActiveSupport::Cache.lookup_store(:fenceline_store, socket: ARGV[0]),
          ActiveSupport::Cache.lookup_store(:redis_cache_store, url: "unix://#{ARGV[1]}")]
{ read: ->(cache) { cache.read("k") }, fetch: ->(cache) { cache.fetch("k") { VALUE } } }.each do |name, read|
  raise "it does not hit" unless caches.all? { |cache| cache.fetch("k") { VALUE } && read.call(cache) == VALUE }

  rounds = Array.new(ROUNDS) { caches.map { |cache| Benchmark.realtime { READS.times { read.call(cache) } } / READS } }
  puts ["Rails #{name}", *rounds.transpose.map { |times| times.sort[ROUNDS / 2] }].join(",")
end
