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
abort "put the extension fenceline/map on the load path" unless defined?(Fenceline::Map)
# The extension attaches in the background, and only then is a value copied for it.
sidecar = Fenceline::Sidecar.new(socket: ARGV[0])
copied = 500.times.any? { caches.first.fetch("k") { VALUE } && sleep(0.01) && sidecar.copy("k") }
abort "shared memory has no copy" unless copied

{
  "read" => ->(cache) { cache.read("k") },
  "fetch" => ->(cache) { cache.fetch("k") { VALUE } },
  # As the first read of a key in a request.
  "local read" => ->(cache) { cache.with_local_cache { cache.read("k") } }
}.each do |name, read|
  raise "it does not hit" unless caches.all? { |cache| cache.fetch("k") { VALUE } && read.call(cache) == VALUE }

  rounds = Array.new(ROUNDS) { caches.map { |cache| Benchmark.realtime { READS.times { read.call(cache) } } / READS } }
  puts ["Rails #{name}", *rounds.transpose.map { |times| times.sort[ROUNDS / 2] }].join(",")
end
