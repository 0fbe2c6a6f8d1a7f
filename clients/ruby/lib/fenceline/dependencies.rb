# frozen_string_literal: true

module Fenceline
  # The keys that a value was computed from.
  module Dependencies
    # Takes one key or several, and drops duplicates, which would count towards the sidecar's limit.
    def self.keys(given)
      keys = given.is_a?(Enumerable) ? given.to_a : [given]
      invalid = keys.grep_v(String)
      raise TypeError, "a dependency is a rule's key as a String, not #{invalid.first.class}" unless invalid.empty?

      keys.map(&:b).uniq.sort
    end

    # The last arguments of a fill with these dependencies.
    def self.words(keys) = keys.empty? ? [] : ["DEPENDS", keys.size, *keys]
  end
end
