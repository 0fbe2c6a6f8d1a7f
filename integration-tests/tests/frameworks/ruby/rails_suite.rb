# frozen_string_literal: true

# Rails' own tests of what every store must do, on ours. The arguments are its source tree and a sidecar's socket.
SOURCE, SOCKET = ARGV.shift(2)
$LOAD_PATH.unshift("#{SOURCE}/activesupport/lib", "#{SOURCE}/activesupport/test")
Encoding.default_external = Encoding::UTF_8

require "logger"
require "fenceline"
require "redis"
require "securerandom"
require "active_support/all"
require "active_support/testing/method_call_assertions"
require "minitest/autorun"
require "minitest/mock"
require "cache/behaviors"

# The set-up that Rails' tests use for RedisCacheStore.
class StoreTest < ActiveSupport::TestCase
  include ActiveSupport::Testing::MethodCallAssertions

  setup do
    @namespace = "test-#{SecureRandom.hex}"
    @cache = lookup_store(expires_in: 60)
    @peek = lookup_store(expires_in: 60)
    @cache_no_ttl = lookup_store
  end

  teardown { @cache.clear }

  def lookup_store(options = {})
    ActiveSupport::Cache.lookup_store(:fenceline_store, { socket: SOCKET, namespace: @namespace }.merge(options))
  end
end

# The test modules that Rails runs on RedisCacheStore, where this version has them.
class CommonTest < StoreTest
  %w[CacheStore CacheStoreVersion CacheStoreCoder CacheStoreCompression CacheStoreFormatVersion CacheStoreSerializer
     LocalCache CacheIncrementDecrement CacheInstrumentation CacheLogging AutoloadingCache EncodedKeyCache]
    .filter_map { |name| "#{name}Behavior".safe_constantize }.each { |behavior| include behavior }

  # That serialiser needs a later msgpack than Debian 12's Ruby has.
  instance_methods.grep(/\Atest_.*message_pack/).each { |name| define_method(name) { skip "there is no msgpack" } }
end

# With no sidecar.
class FailureSafetyTest < StoreTest
  include FailureSafetyBehavior

  def emulating_unavailability = yield(lookup_store(socket: "/nowhere/resp.sock"))
end

# A read of "latency" takes three seconds.
class PoolTest < StoreTest
  include ConnectionPoolBehavior

  Redis::Client.prepend(Module.new do
    define_method(Fenceline::Sidecar::CALL) do |words, &block|
      words.last == "latency" && sleep(3) ? [nil] : super(words, &block)
    end
  end)

  def store = [:fenceline_store]
  def store_options = { socket: SOCKET }
  def emulating_latency = yield
end
