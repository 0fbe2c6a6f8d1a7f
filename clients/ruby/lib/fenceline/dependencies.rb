# frozen_string_literal: true

module Fenceline
  # The keys that a value was computed from.
  module Dependencies
    # Takes one key or several. Each comes once, since the sidecar's limit counts repeats.
    def self.keys(given)
      keys = given.is_a?(Enumerable) ? given.to_a : [given]
      odd = keys.grep_v(String)
      raise TypeError, "a dependency is a rule's key as a String, not #{odd.first.class}" unless odd.empty?

      keys.map(&:b).uniq.sort
    end

    # What ends a fill that has them.
    def self.words(keys) = keys.empty? ? [] : ["DEPENDS", keys.size, *keys]
  end
end
