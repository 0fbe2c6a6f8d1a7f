# frozen_string_literal: true

require "digest/sha2"
require "active_support"
require "active_support/cache"
require_relative "../../fenceline"
require_relative "../../fenceline/hooks"
require_relative "../../fenceline/store/fetching"
require_relative "../../fenceline/store/local_copies"
require_relative "../../fenceline/store/reading"
require_relative "../../fenceline/store/sessions"
require_relative "../../fenceline/store/short_reads"
require_relative "../../fenceline/store/writing"

module ActiveSupport
  module Cache
    # A cache store on a Fenceline sidecar: <tt>config.cache_store = :fenceline_store</tt>.
    #
    # As with RedisCacheStore, a failure goes to +error_handler+ and counts as a miss. Only Fenceline::Shed is raised,
    # and any failure to read or save a session.
    class FencelineStore < Store
      # The sidecar's limit, less the tag that it adds to keys in a database other than 0.
      MAX_KEY_BYTES = 1019
      # With +race_condition_ttl+, an entry is kept this long past its expiry, so that Rails can still read it.
      RACE_CONDITION_S = 300
      # What a write that failed returns.
      UNWRITTEN = ActiveSupport::VERSION::MAJOR < 7 ? false : nil
      DEFAULT_ERROR_HANDLER = lambda do |method:, returning:, exception:|
        logger&.error { "FencelineStore: #{method} failed, returned #{returning.inspect}: #{exception.message}" }
      end

      # Before Rails 7 the local cache keeps entries, where a raw read expects the string.
      module LocalCacheWithRaw
        private

        def write_entry(key, entry, **options)
          super(key, options[:raw] ? Entry.new(entry.value.to_s, **options.slice(:expires_in)) : entry, **options)
        end
      end

      prepend Strategy::LocalCache
      prepend LocalCacheWithRaw if ActiveSupport::VERSION::MAJOR < 7
      # These come before the local cache, so that they see the reads that it answers.
      prepend Fenceline::Store::Reading
      prepend Fenceline::Store::Fetching
      prepend Fenceline::Store::ShortReads
      include Fenceline::Store::Writing
      include Fenceline::Store::Sessions
      include Fenceline::Store::LocalCopies

      def self.supports_cache_versioning? = true

      # Takes +socket+, +db+, +timeout+ and +fall_through_per_s+ beside the options of every store.
      def initialize(options = nil)
        options = (options || {}).dup
        pool = self.class.send(:retrieve_pool_options, options) if options.key?(:pool) || options.key?(:pool_size)
        @sidecar = Fenceline::Sidecar.new(pool: pool, **options.extract!(:socket, :db, :timeout, :fall_through_per_s))
        @error_handler = options.delete(:error_handler) { DEFAULT_ERROR_HANDLER }
        @operation_slot = :"fenceline_operation_#{object_id}"
        @batch_slot = :"fenceline_batch_#{object_id}"
        super(options)
      end

      # Deletes in every pod the keys that match a Redis pattern, and all cached keys with its literal prefix.
      def delete_matched(matcher, options = nil)
        raise ArgumentError, "Only Redis glob strings are supported: #{matcher.inspect}" unless matcher.is_a?(String)

        pattern = namespace_key("", options).gsub(/[*?\[\\]/) { |sign| "\\#{sign}" } + matcher
        Fenceline::Scope.current.note_cache_write(@sidecar)
        instrument(:delete_matched, pattern) { failsafe(:delete_matched) { @sidecar.call("FL.CLEAR", pattern) } }
      end

      def clear(options = nil) = delete_matched("*", options)

      def increment(name, amount = 1, options = nil) = count(:increment, name, amount, amount, options)

      def decrement(name, amount = 1, options = nil) = count(:decrement, name, amount, -amount, options)

      private

      def count(event, name, amount, change, options)
        options = merged_options(options)
        refuse_dependencies(options)
        key = normalize_key(name, options)
        forget_copy(key)
        Fenceline::Scope.current.open_misses.discard(key)
        instrument(event, ActiveSupport::VERSION::MAJOR < 7 ? name : key, amount: amount) do
          failsafe(event) { Integer(@sidecar.call_once("FL.COUNT", key, change, *ttl(options[:expires_in]))) }
        end
      end

      if ActiveSupport::VERSION::MAJOR < 7
        def read_entry(key, raw: false, **) = deserialize_entry(read_payloads([key]).first, raw: raw)
      else
        # Goes through +read_serialized_entry+, which the local cache overrides.
        def read_entry(key, **options) = deserialize_entry(read_serialized_entry(key, **options), **options)
      end

      def read_serialized_entry(key, **) = read_payloads([key]).first

      def read_multi_entries(names, **options)
        return {} if names.empty?

        payloads = read_payloads(names.map { |name| normalize_key(name, options) })
        names.zip(payloads).each_with_object({}) do |(name, payload), found|
          entry = deserialize_entry(payload, **options)
          found[name] = entry.value if entry && !entry.expired? && !entry.mismatched?(normalize_version(name, options))
        end
      end

      def write_entry(key, entry, **options) = write_serialized_entry(key, serialize_entry(entry, **options), **options)

      def write_serialized_entry(key, payload, expires_in: nil, **options)
        expires_in += RACE_CONDITION_S if options[:race_condition_ttl] && expires_in&.positive? && !options[:raw]
        return save_session(key, payload, ttl(expires_in)) if session_key?(key, options)
        return write_fetched(operation, key, payload, ttl(expires_in)) if operation

        refuse_dependencies(options)
        write_payload(key, payload, ttl(expires_in), options[:unless_exist])
      end

      def write_multi_entries(entries, **options) = in_batch { super } && entries

      # Rails deletes an entry that it reads and finds expired. That is skipped, since it would void the next fill.
      def delete_entry(key, **options)
        return false if operation
        return delete_session(key) if session_key?(key, options)

        Fenceline::Scope.current.open_misses.discard(key)
        failsafe(:delete_entry, false) { remove(key) }
      end

      def ttl(seconds) = seconds ? ["PX", [(seconds.to_f * 1000).ceil, 1].max] : []

      def normalize_key(key, options = nil)
        whole = super.to_s.b
        return whole if whole.bytesize <= MAX_KEY_BYTES

        suffix = ":sha2:#{::Digest::SHA2.hexdigest(whole)}"
        whole.byteslice(0, MAX_KEY_BYTES - suffix.bytesize) + suffix
      end

      def serialize_entry(entry, raw: false, **options)
        return entry.value.to_s if raw

        ActiveSupport::VERSION::MAJOR < 7 ? super(entry) : super(entry, **options)
      end

      def deserialize_entry(payload, raw: false, **)
        raw && payload ? Entry.new(payload, compress: false) : super(payload)
      end

      # A refused fill is not reported: it only costs the next reader a miss.
      def failsafe(method, returning = nil, fills: false)
        yield
      rescue Fenceline::Unreachable, Fenceline::Refused => e
        report(method, e, returning) unless fills && e.message.start_with?("FENCED", "STALE")
        returning
      end

      def report(method, exception, returning)
        @error_handler&.call(method: method, exception: exception, returning: returning)
      end
    end
  end
end
