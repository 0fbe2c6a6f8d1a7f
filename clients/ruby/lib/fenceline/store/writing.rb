# frozen_string_literal: true

require_relative "../hit"
require_relative "../open_misses"
require_relative "../scope"

module Fenceline
  module Store
    # Decides whether a +write+ is a fill, a write or a removal, and sends it.
    module Writing
      # The sidecar limits a transaction's size, so a large +write_multi+ is split.
      BATCH_COMMANDS = 256
      BATCH_BYTES = 1 << 20

      # +commands+ has pairs of a command and what to do with its reply. +misses+ has the open misses that it answers.
      Batch = Struct.new(:commands, :misses)

      # Rails' keys for fragments cannot be told from an application's by their spelling, so they are marked.
      def self.mark_fragment(name) = name.tap { name.instance_variable_set(:@fenceline_fragment, true) }

      def write(name, value, options = nil)
        expect_fragment(name, options)
        super
      end

      def write_multi(values, options = nil)
        values.each_key { |name| expect_fragment(name, options) }
        super
      end

      private

      def fragment_name?(name) = name.is_a?(Array) && name.instance_variable_defined?(:@fenceline_fragment)

      # Nothing is known of a fragment that follows no miss, so it only removes the old one.
      def expect_fragment(name, options)
        return if !fragment_name?(name) || operation

        scope = Scope.current
        key = normalize_key(name, merged_options(options))
        return if scope.open_misses.mark_fragment(key)

        failsafe(:delete_entry) { remove(key) }
        scope.open_misses.open([[scope.new_miss(key, nil), :fragment]], scope.statements)
      end

      def refuse_dependencies(options)
        return unless options[:depends_on]

        raise ArgumentError, "a write has no lease, so it cannot take `depends_on`; use `fetch` with a block"
      end

      def write_payload(key, payload, ttl, unless_exist)
        scope = Scope.current
        check_copies(scope)
        entry = scope.open_misses.close(key)
        failsafe(:write_entry, self.class::UNWRITTEN) do
          next discard(scope, key, entry) if untrusted?(scope, key, entry)
          next add(scope, key, payload, ttl, entry&.miss) if unless_exist
          next answer(scope, entry, payload, ttl) if entry && fill?(scope, entry)

          overwrite(scope, key, payload, ttl)
        end
      end

      # Whether it is a value from the database that may be uncommitted, or whose miss may have been forgotten.
      def untrusted?(scope, key, entry)
        return false if entry&.fragment? || (scope.may_fill? && (entry || !scope.open_misses.forgot_any?))

        ruled?(key, entry&.miss)
      end

      def discard(scope, key, entry)
        scope.note_loaded(entry.miss, entry.turn) if entry
        remove(key)
        true
      end

      # Outside a request or job, a miss that is long past has nothing to do with the write.
      def fill?(scope, entry)
        return true if entry.fragment? || ruled?(entry.miss.key, entry.miss)
        return false if scope.endless? && Clock.now > entry.miss.leased_at + OpenMisses::RECENT_S

        scope.statements != entry.statements && scope.request != :unsafe
      end

      def ruled?(key, miss = nil) = miss&.ruled.nil? ? @sidecar.call("FL.DESCRIBE", key).first == 1 : miss.ruled

      def add(scope, key, payload, ttl, miss)
        lease = ["LEASE", miss.lease] if miss&.ruled && miss&.lease
        scope.note_cache_write(@sidecar)
        forget_copy(key)
        !@sidecar.call_once("FL.WRITE", key, payload, *ttl, "NX", *lease).nil?
      end

      def overwrite(scope, key, payload, ttl)
        scope.note_cache_write(@sidecar)
        forget_copy(key)
        submit(["FL.WRITE", key, payload, *ttl, *("KEEP" if scope.modifies_state?(key))]) { note_written(key, payload) }
      end

      def remove(key)
        Scope.current.note_cache_write(@sidecar)
        forget_copy(key)
        @sidecar.call("FL.REMOVE", key) == 1
      end

      def answer(scope, entry, payload, ttl)
        fill(scope, entry.miss, payload, ttl).tap do
          batch ? batch.misses << entry : scope.note_loaded(entry.miss, entry.turn)
        end
      end

      def fill(scope, miss, payload, ttl)
        forget_copy(miss.key)
        return true unless scope.may_store?(miss)

        command = ["FL.FILL", miss.key, payload, miss.lease, *ttl, *miss.words]
        command << "RECEIPT" if scope.collecting? || local_cache
        failsafe(:write_entry, self.class::UNWRITTEN, fills: true) do
          submit(command) do |receipt|
            miss.receipt = receipt
            note_copy(miss.key, receipt == "OK" ? Hit.new(payload) : Hit.new(payload, receipt, miss.read_at))
          end
        end
      end

      def batch = Thread.current[@batch_slot]

      # Calls the block with the reply, which in a batch comes later.
      def submit(command, &on_reply)
        batch ? batch.commands << [command, on_reply] : yield(@sidecar.call(*command))
        true
      end

      def in_batch
        current = Thread.current[@batch_slot] = Batch.new([], [])
        yield
        fills = !operation.nil? || current.misses.size == current.commands.size
        failsafe(:write_multi_entries, fills: fills) { submit_all(current.commands) }
      ensure
        Thread.current[@batch_slot] = nil
        current.misses.each { |entry| Scope.current.note_loaded(entry.miss, entry.turn) }
      end

      # A refused fill must not keep the later commands from being sent.
      def submit_all(commands)
        largest = commands.map { |command, _| command.grep(String).sum(&:bytesize) }.max || 1
        refusals = commands.each_slice((BATCH_BYTES / largest).clamp(1, BATCH_COMMANDS)).filter_map do |slice|
          @sidecar.call_all(slice.map(&:first)).zip(slice) { |reply, (_, on_reply)| on_reply.call(reply) }
        rescue Refused => e
          e
        end
        refusals.empty? or raise refusals.first
      end
    end
  end
end
