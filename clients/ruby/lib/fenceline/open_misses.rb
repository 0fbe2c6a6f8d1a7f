# frozen_string_literal: true

require_relative "clock"
require_relative "miss"

module Fenceline
  # A scope's reads that missed, each of which a write may yet answer.
  #
  # Most are never answered, so inputs go to one bounded trail, and a miss takes its part of that when it is closed.
  class OpenMisses
    MAX_MISSES = 4096
    MAX_TRAIL = 8192
    # Longer than the sidecar accepts a lease by default.
    RECENT_S = 60

    # +kind+ is :plain, :fragment, or :collection for a fragment that was read ahead of its rendering. +statements+ is
    # the scope's count at the miss. Misses of one read share a +turn+.
    Entry = Struct.new(:miss, :kind, :statements, :turn, :start, :thread) do
      def fragment? = kind != :plain
    end

    def initialize
      @lock = Mutex.new
      @entries = {}
      @trail = []
      @trail_start = 0
      @turn = 0
      @forgot_at = -Float::INFINITY
    end

    def any? = !@entries.empty?

    def key?(key) = @entries.key?(key)

    # Whether a write that finds no miss may have had one.
    def forgot_any? = Clock.now < @forgot_at + RECENT_S

    def innermost_fragment = @entries.values.reverse.find(&:fragment?)&.miss

    # Takes pairs of a miss and its kind. A repeated plain read keeps its first miss, which the value may date from.
    def open(misses, statements)
      @lock.synchronize do
        @turn += 1
        misses.each do |miss, kind|
          next if kind == :plain && recent?(@entries[miss.key])

          take(miss.key)&.then { |earlier| replay(earlier, miss, proves: false) if recent?(earlier) }
          miss.closed = false
          @entries[miss.key] = Entry.new(miss, kind, statements, @turn, @trail_start + @trail.size, Thread.current)
        end
        forget_oldest while @entries.size > MAX_MISSES
      end
    end

    # For a miss that turns out to be a fragment's. False if the key has none.
    def mark_fragment(key)
      entry = @entries[key]
      entry.kind = :collection if entry&.kind == :plain
      !entry.nil?
    end

    # The key's entry, whose miss now has its inputs. Nil if there is none.
    def close(key)
      return unless key?(key)

      @lock.synchronize { take(key)&.tap { |entry| replay(entry, entry.miss, proves: entry.kind == :fragment) } }
    end

    # Forgets the miss of a key that has turned out to hold the application's own state.
    def discard(key)
      @lock.synchronize { take(key) if @entries[key]&.miss&.ruled == false } if key?(key)
    end

    # With a +turn+, the input is the outcome of a miss of that turn, and only the misses before it enclose it.
    def add(kind, input, turn = nil)
      return unless any?

      @lock.synchronize do
        @trail << [kind, input, turn, Thread.current]
        @trail_start += @trail.shift(MAX_TRAIL / 2).size if @trail.size > MAX_TRAIL
      end
    end

    private

    def recent?(entry) = entry && Clock.now < entry.miss.leased_at + RECENT_S

    def take(key) = @entries.delete(key)&.tap { |entry| entry.miss.closed = true }

    def forget_oldest
      @forgot_at = Clock.now if recent?(take(@entries.first.first))
    end

    # Only a fragment is known to enclose a +depends_on+, so only a fragment can be proved by one.
    def replay(entry, miss, proves:)
      return miss.add(:unstored) if entry.start < @trail_start

      @trail.drop(entry.start - @trail_start).each do |kind, input, turn, thread|
        next if (turn && turn <= entry.turn) || (kind == :session && !entry.fragment?)

        miss.add(kind == :depends && !(proves && thread == entry.thread) ? :ends : kind, input)
      end
    end
  end
end
