# frozen_string_literal: true

module Fenceline
  # The statements that a scope ran while a miss was open, from which that miss's fill takes its tags and receipts.
  #
  # The trail is bounded, and so is a fill. What does not fit leaves the value unproved, but never unstored.
  class QueryTrail
    MAX_ENTRIES = 4096
    # The sidecar's limit on each of USES and TAGS.
    MAX_ITEMS = 2048
    TABLE_PREFIX = /\Afl:t:[^:]*:[^:]*:/
    LOCK = Mutex.new

    # The state of a trail at a miss.
    Mark = Struct.new(:trail, :position, :skipped, :skipped_hits)
    # What has been read since a mark. +whole+ is false if a statement is not accounted for. If that may have been a
    # hit, +lost_age_s+ is how old it can have been.
    Reads = Struct.new(:receipts, :tags, :whole, :lost_age_s)
    # A statement whose tags are known.
    Tagged = Struct.new(:tags)

    def initialize
      @entries = []
      @dropped = @skipped = @skipped_hits = 0
      @max_age_s = 0.0
    end

    def mark = LOCK.synchronize { Mark.new(self, @dropped + @entries.size, @skipped, @skipped_hits) }

    # Takes a hit's receipt and age, or an object whose +tags+ gives a statement's tags or nil. Nil is a statement or a
    # hit that cannot be followed.
    def add(entry, age_s = nil)
      @max_age_s = age_s if age_s && age_s > @max_age_s
      return skip(age_s) unless entry

      LOCK.synchronize do
        @entries << entry
        @dropped += @entries.shift(MAX_ENTRIES / 4).size if @entries.size > MAX_ENTRIES
      end
    end

    # +room+ is how many receipts the fill can still take.
    def since(mark, room)
      entries, kept = LOCK.synchronize { [@entries.drop([mark.position - @dropped, 0].max), mark.position >= @dropped] }
      receipts, statements = entries.uniq.partition { |entry| entry.is_a?(String) }
      tags, tagged = tags_of(statements)
      has_hits = kept && receipts.size <= room && mark.skipped_hits == @skipped_hits
      Reads.new(receipts.first(room), tags, has_hits && tagged && mark.skipped == @skipped, has_hits ? 0 : @max_age_s)
    end

    private

    def skip(hit) = hit ? @skipped_hits += 1 : @skipped += 1

    # The tags, and whether they stand for all the statements.
    def tags_of(statements)
      lists = statements.map(&:tags)
      tags = lists.compact.flatten.uniq
      tags = tags.map { |tag| "#{tag.b[TABLE_PREFIX]}*" }.uniq if tags.size > MAX_ITEMS
      [tags.first(MAX_ITEMS), lists.all? && tags.size <= MAX_ITEMS]
    end
  end
end
