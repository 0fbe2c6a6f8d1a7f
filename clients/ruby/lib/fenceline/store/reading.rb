# frozen_string_literal: true

require_relative "../errors"
require_relative "../hit"
require_relative "../scope"
require_relative "../sidecar"

module Fenceline
  module Store
    # Tells the scope what ActiveSupport's reads found.
    #
    # While a read or a +fetch+ runs, its fiber has an Operation, which collects a Hit or a Miss for each key. Rails may
    # reject a hit for its version or its expiry, so the scope is told only afterwards.
    module Reading
      # +found+ is a hash by key. +fetch+ is the options of a +fetch+, and nil for a read.
      Operation = Struct.new(:scope, :found, :fetch)

      def read(name, options = nil)
        return without_copies { super } if session_name?(name)

        reading([name], options) do |operation|
          super.tap { |value| note_reads(operation, value.nil? ? [name] : [], options, :fragment) }
        end
      end

      def read_multi(*names)
        options = names.last if names.last.is_a?(Hash)
        keyed = options ? names[...-1] : names
        reading(keyed, options, keeps_misses: false) do |operation|
          super.tap { |values| note_reads(operation, keyed.reject { |name| values[name] }, options, :collection) }
        end
      end

      def exist?(name, options = nil)
        return without_copies { super } || confirm_no_session(name, options) if session_name?(name)

        reading([name], options) do |operation|
          super.tap { |exists| note_reads(operation, exists ? [] : [name], options, :plain) }
        end
      end

      private

      def operation = Thread.current[@operation_slot]

      def with_operation(inner)
        outer = Thread.current[@operation_slot]
        Thread.current[@operation_slot] = inner
        yield inner
      ensure
        Thread.current[@operation_slot] = outer
      end

      def reading(names, options, fetch: nil, keeps_misses: !fetch, &block)
        scope = Scope.current
        with_operation(Operation.new(scope, usable_copies(scope, names, options, keeps_misses), fetch), &block)
      end

      # +empty+ has the names that gave the caller no value.
      def note_reads(operation, empty, options, fragment_kind)
        scope = operation.scope
        misses = empty.filter_map do |name|
          miss = miss_for(operation, name, merged_options(options))
          next unless miss
          next [miss, :plain] unless fragment_name?(name) && fragment_kind != :plain

          scope.declared_keys.each { |key| miss.add(:ends, key) }
          [miss, fragment_kind]
        end
        note_hits(operation)
        open_misses(scope, misses, options) unless misses.empty?
      end

      def open_misses(scope, misses, options)
        complete = (options && options[:complete]) || scope.unread?
        misses.each { |miss, _| miss.complete = complete }
        scope.open_misses.open(misses, scope.statements)
      end

      def note_hits(operation)
        operation.found.each do |key, found|
          case found
          when Hit then operation.scope.note_hit(key, found)
          when LocalCopies::Written then note_written_copy(operation.scope, key)
          end
        end
      end

      # Nil if the key holds a nil or false that Rails accepted.
      def miss_for(operation, name, options)
        key = normalize_key(name, options)
        found = operation.found[key]
        return found if found.is_a?(Miss) || found.nil?

        operation.found[key] = late_miss(operation.scope, key) unless accepted?(found, name, options)
      end

      def accepted?(found, name, options)
        entry = deserialize_entry(found.payload, **options)
        entry.is_a?(ActiveSupport::Cache::Entry) && !entry.expired? &&
          !entry.mismatched?(normalize_version(name, options))
      end

      # For a key whose entry Rails rejected, or did not ask for.
      def late_miss(scope, key) = scope.new_miss(key, failsafe(:lease) { @sidecar.call("FL.LEASE") })

      # For each key its bytes, or nil for a miss.
      def read_payloads(keys)
        return read_sessions(keys) unless (current = operation)

        asked_at = Clock.now
        keys.zip(look_up(current, keys)).map do |key, reply|
          found = current.found[key] = parse_reply(current.scope, key, reply, asked_at)
          note_copy(key, found)
          found.payload if found.is_a?(Hit)
        end
      end

      # A reply for each key, from shared memory where that has one.
      def look_up(operation, keys)
        copies = operation.scope.unconditional? ? keys.map { |key| copy_of(key) } : []
        return ask(operation, keys) if copies.none?

        replies = copies.all? ? [] : ask(operation, keys.reject.with_index { |_, at| copies[at] })
        copies.map { |copy| copy || replies.shift }
      end

      def copy_of(key)
        return unless (copy = @sidecar.copy(key))

        payload = Sidecar.text(copy.first)
        copy.last ? [payload, copy[1], copy.last] : payload
      end

      def ask(operation, keys)
        since, position = operation.scope.conditions
        @sidecar.call("FL.LOOKUP", coalesces?(operation, keys) ? "FETCH" : "READ", since, position || "-", *keys)
      rescue Unreachable, Refused => e
        report(:read_entry, e, nil)
        @sidecar.fall_through
        []
      end

      # Others must not wait for a fill that will not come, nor a block for its own.
      def coalesces?(operation, keys)
        operation.fetch && operation.scope.may_fill? && operation.scope.loads.none? { |miss| keys.include?(miss.key) }
      end

      def parse_reply(scope, key, reply, asked_at)
        case reply
        in String then Hit.new(reply)
        in [String => payload, Integer => age_ms, receipt] then Hit.new(payload, receipt, asked_at - (age_ms / 1000.0))
        in [String => lease, *ruled] then scope.new_miss(key, lease, ruled.any?)
        in Exception then unreadable(scope, key, reply)
        else scope.new_miss(key, nil)
        end
      end

      def unreadable(scope, key, error)
        raise Shed, error.message if error.message.start_with?("STALE", "SHED")

        report(:read_entry, Refused.new(error.message), nil)
        @sidecar.fall_through
        scope.new_miss(key, nil)
      end
    end
  end
end
