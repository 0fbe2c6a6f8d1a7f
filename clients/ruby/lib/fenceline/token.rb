# frozen_string_literal: true

require_relative "clock"
require_relative "table_set"

module Fenceline
  # A user's latest writes: the time of a commit (0 if none), and the bus position of a write to the cache, with the
  # time when that was noted. Its text is <tt>ms</tt> or <tt>ms_position_ms</tt>, and then <tt>~tables</tt> in hex
  # unless the commit may have changed any table.
  class Token
    LIFE_MS = 600_000
    # A position from another cell's bus is never reached, and causes misses for this long.
    POSITION_LIFE_MS = 30_000
    SYNTAX = /\A(\d{1,19})(?:_(\h{16}-\d{1,19})(?:_(\d{1,19}))?)?(?:~(\h{1,64}))?\z/

    attr_reader :commit_ms, :position, :noted_ms, :tables

    # Nil if the text is malformed or too old. A time in the future counts as now.
    def self.parse(text)
      return unless text.is_a?(String) && (parts = SYNTAX.match(text.b))

      now = Clock.unix_ms
      token = new([parts[1].to_i, now].min, parts[2], [(parts[3] || parts[1]).to_i, now].min).unexpired
      parts[4] ? token&.with_tables(parts[4].to_i(16)) : token
    end

    def initialize(commit_ms, position = nil, noted_ms = 0, tables = TableSet::ALL)
      @commit_ms = commit_ms
      @position = position
      @noted_ms = noted_ms
      @tables = tables
    end

    def with_tables(tables) = Token.new(commit_ms, position, noted_ms, tables)

    # The parts that still matter, for all tables, or nil.
    def unexpired
      now = Clock.unix_ms
      commit = now - commit_ms < LIFE_MS ? commit_ms : 0
      return Token.new(commit, position, noted_ms) if position && now - noted_ms < POSITION_LIFE_MS

      Token.new(commit) if commit.positive?
    end

    # The later commit and the later position, for all tables.
    def merge(other)
      return with_tables(TableSet::ALL) unless other

      later = [self, other].select(&:position).max_by { |token| bus == other.bus ? token.offset : token.noted_ms }
      Token.new([commit_ms, other.commit_ms].max, later&.position, later&.noted_ms || 0)
    end

    def to_s
      text = position ? "#{commit_ms}_#{position}_#{noted_ms}" : commit_ms.to_s
      tables == TableSet::ALL || commit_ms.zero? ? text : "#{text}~#{tables.to_s(16)}"
    end

    protected

    def bus = position&.slice(0, 16)

    def offset = position[17..].to_i
  end
end
