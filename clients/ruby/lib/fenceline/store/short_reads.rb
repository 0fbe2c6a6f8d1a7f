# frozen_string_literal: true

require_relative "../clock"
require_relative "../hit"
require_relative "../scope"
require_relative "../sidecar"

module Fenceline
  module Store
    # Answers +read+ and +fetch+ from shared memory, past ActiveSupport's layers, which take longer than such a hit.
    # Whatever is not a plain hit that nobody watches takes the usual way.
    module ShortReads
      READ_EVENT = "cache_read.active_support"
      FETCH_EVENT = "cache_fetch_hit.active_support"
      # What Rails raises for a value that it cannot load, and takes for a miss.
      UNREADABLE = [*(ActiveSupport::Cache::DeserializationError if ActiveSupport::VERSION::STRING >= "7.1")].freeze
      NO_VALUE = Object.new.freeze

      def read(name, options = nil)
        value = @sidecar.map ? copied_value(name, options) : NO_VALUE
        NO_VALUE.equal?(value) ? super : value
      end

      def fetch(name, options = nil)
        return super unless @sidecar.map && !ActiveSupport::Notifications.notifier.listening?(FETCH_EVENT)

        value = copied_value(name, options)
        NO_VALUE.equal?(value) ? super : value
      end

      private

      def copied_value(name, given)
        scope = Scope.current
        options = merged_options(given)
        return NO_VALUE unless scope.unconditional? && plain_read?(name, options)

        key = normalize_key(name, options)
        return NO_VALUE unless (hit = copied_hit(key)) && (entry = accepted_entry(hit, name, options))

        value = (local_cache ? keep_copy(scope, key, hit, entry) : entry).value
        scope.note_hit(key, hit)
        value
      rescue *UNREADABLE
        NO_VALUE
      end

      def plain_read?(name, options)
        !(options[:force] || session_name?(name) || logger&.debug? ||
          ActiveSupport::Notifications.notifier.listening?(READ_EVENT))
      end

      # A copy in the local cache comes first, so that a request goes on seeing the value that it saw.
      def copied_hit(key)
        return if notes&.found&.key?(key)

        asked_at = Clock.now
        payload, age_ms, receipt = @sidecar.copy(key)
        payload && Hit.new(Sidecar.text(payload), receipt, receipt && (asked_at - (age_ms / 1000.0)))
      end

      def accepted_entry(hit, name, options)
        entry = deserialize_entry(hit.payload, raw: options[:raw])
        return if entry.nil? || entry.expired?

        entry unless entry.version && entry.mismatched?(normalize_version(name, options))
      end

      # The entry to read from. Before Rails 7 the local cache keeps entries, and gives out duplicates.
      def keep_copy(scope, key, hit, entry)
        check_copies(scope)
        note_copy(key, hit)
        local = local_cache
        local.delete_entry(key)
        return local.fetch_entry(key) { entry } if ActiveSupport::VERSION::MAJOR < 7

        local.write_entry(key, hit.payload) && entry
      end
    end
  end
end
