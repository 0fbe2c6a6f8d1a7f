# frozen_string_literal: true

require_relative "../dependencies"
require_relative "../hit"
require_relative "../miss"

module Fenceline
  module Store
    # Turns the writes at the end of ActiveSupport's +fetch+ and +fetch_multi+ into fills. The caller's block runs
    # without the Operation, so a write in the block stays a write.
    module Fetching
      # +depends_on+ has the keys of the rows that the block reads, or is called with its value and returns them.
      # <tt>complete: true</tt> says that the block itself reads all that it needs, so its queries can prove the value.
      def fetch(name, options = nil)
        return super unless block_given?

        fetching([name], options) do |operation|
          super(name, options) { |*given| loading(operation, name, options) { yield(*given) } }
        end
      end

      # Here a callable +depends_on+ is given the name and then the value.
      def fetch_multi(*names)
        return super unless block_given?

        options = names.last if names.last.is_a?(Hash)
        fetching(options ? names[...-1] : names, options) do |operation|
          super(*names) { |name| loading(operation, name, options, name) { yield name } }
        end
      end

      private

      def fetching(names, given)
        reading(names, given, fetch: given ? options.merge(given) : options) do |operation|
          yield(operation).tap do
            note_hits(operation)
            operation.found.each_value { |found| operation.scope.note_loaded(found) if found.is_a?(Miss) }
          end
        end
      end

      def loading(operation, name, options, *arguments, &block)
        scope = operation.scope
        miss = miss_to_load(operation, normalize_key(name, merged_options(options)))
        statements = scope.statements
        with_operation(nil) do
          scope.loading(miss, complete: operation.fetch[:complete], &block).tap do |value|
            declared(operation.fetch[:depends_on], *arguments, value).each { |key| miss.add(:depends, key) }
            miss.queried = scope.statements != statements
          end
        end
      end

      # A forced fetch with dependencies must be a fill, which would leave other pods' copies. So the key is removed
      # first.
      def miss_to_load(operation, key)
        forced, depends_on = operation.fetch.values_at(:force, :depends_on)
        failsafe(:delete_entry) { remove(key) } if forced && depends_on
        found = operation.found[key]
        return found if found.is_a?(Miss) && !found.closed && !(forced && depends_on)

        operation.found[key] = late_miss(operation.scope, key)
      end

      def declared(given, *arguments)
        if given
          Dependencies.keys(given.respond_to?(:call) ? given.call(*arguments) : given)
        else
          []
        end
      end

      def write_fetched(operation, key, payload, ttl)
        found = operation.found[key]
        return extend_expired(operation, key, payload, ttl) unless found.is_a?(Miss)

        operation.scope.open_misses.close(key)
        return force(operation.scope, found, payload, ttl) if operation.fetch[:force] && !operation.fetch[:depends_on]

        fill(operation.scope, found, payload, ttl)
      end

      # A forced value replaces every pod's, as a write does. A write cannot say what it came from, so a value from the
      # database only removes the old one.
      def force(scope, miss, payload, ttl)
        failsafe(:write_entry, self.class::UNWRITTEN, fills: true) do
          from_database = miss.queried || miss.inputs? || (miss.earlier? && ruled?(miss.key))
          next remove(miss.key) || true if from_database || !scope.may_store?(miss)

          scope.note_cache_write(@sidecar)
          submit(["FL.WRITE", miss.key, payload, *ttl, "LEASE", miss.lease]) { note_forced(scope, miss, payload) }
        end
      end

      def note_forced(scope, miss, payload)
        miss.receipt = "OK"
        scope.add_input(:ends, miss.key)
        note_written(miss.key, payload)
      end

      # For +race_condition_ttl+ Rails writes an expired value back before it loads. That is a fill that uses the
      # expired entry, and so ends when that one would. With +depends_on+ it is not sent.
      def extend_expired(operation, key, payload, ttl)
        expired = operation.found[key]
        return true if operation.fetch[:depends_on] || !expired

        miss = late_miss(operation.scope, key)
        held = forget_copy(key) && reading([], nil) { |again| read_payloads([key]) && again.found[key] }
        return true unless held.is_a?(Hit) && held.payload == expired.payload

        return rewrite(operation, key, payload, ttl) unless held.receipt

        miss.add(:uses, held.receipt)
        fill(operation.scope, miss, payload, ttl)
      end

      # A written value is extended by a write, so the new value must replace it in every pod.
      def rewrite(operation, key, payload, ttl)
        operation.fetch = operation.fetch.merge(force: true)
        failsafe(:write_entry, self.class::UNWRITTEN) { overwrite(operation.scope, key, payload, ttl) }
      end
    end
  end
end
