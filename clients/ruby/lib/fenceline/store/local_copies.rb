# frozen_string_literal: true

require_relative "../clock"
require_relative "../hit"
require_relative "../miss"

module Fenceline
  module Store
    # Keeps Rails' local cache from serving what the sidecar would not.
    #
    # Each copy has a note of where it came from, so that a local hit is reported as the first one was. A copy with no
    # note, such as a value that the sidecar refused, is dropped before it is read. So are all copies once the scope has
    # written to the database.
    module LocalCopies
      # A copy of a value from the database is served until the value's read is this old.
      MAX_AGE_S = 5

      # The note for a value that this scope wrote.
      Written = Struct.new(:payload, :read_at)
      # +found+ has a Hit, Miss or Written by key, and +conditions+ is what the scope's reads had to show then.
      Notes = Struct.new(:found, :conditions)

      private

      def notes
        local = local_cache
        local && (local.instance_variable_get(:@fenceline) || local.instance_variable_set(:@fenceline, Notes.new({})))
      end

      def note_copy(key, found) = notes&.found&.store(key, found)

      def note_written(key, payload) = note_copy(key, Written.new(payload, Clock.now))

      # The key may have a rule, and then the sidecar would have given a receipt.
      def note_written_copy(scope, key)
        scope.note_hit(key, Hit.new)
        scope.add_input(:ends, key)
      end

      def forget_copy(key)
        notes&.found&.delete(key)
        true
      end

      def without_copies(&block) = with_operation(nil) { bypass_local_cache(&block) }

      def check_copies(scope)
        return unless (held = notes)

        conditions = [scope.conditions, scope.may_fill?]
        held.found.clear unless held.conditions == conditions && conditions.last
        held.conditions = conditions
      end

      # Drops those of the names' copies that must not be served, and returns the others' notes by key.
      def usable_copies(scope, names, options, keeps_misses)
        return {} unless (held = notes)

        check_copies(scope)
        names.each_with_object({}) do |name, usable|
          key = normalize_key(name, merged_options(options))
          found = held.found[key]
          usable?(found, keeps_misses) ? usable[key] = found : local_cache.delete_entry(key)
        end
      end

      def usable?(found, keeps_misses)
        return false if found.nil? || (found.is_a?(Miss) && !keeps_misses)

        found.read_at.nil? || Clock.now < found.read_at + MAX_AGE_S
      end
    end
  end
end
