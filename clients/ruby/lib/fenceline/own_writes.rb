# frozen_string_literal: true

require_relative "changes"
require_relative "clock"
require_relative "errors"
require_relative "query_link"
require_relative "token"
require_relative "written_tables"

module Fenceline
  # The writes that a scope's reads must show.
  class OwnWrites
    LOCK = Mutex.new

    # A query must show only the commits that changed its tables.
    attr_reader :written

    def initialize(token, written)
      @token = token
      @written = written
    end

    def token = @token&.unexpired

    def accept(other, changes = nil)
      return unless other

      LOCK.synchronize do
        @written = @written.add(other.commit_ms, changes || Changes.new(other.tables)) if other.commit_ms.positive?
        @token = other.merge(token)
      end
    end

    def note_commit(changes) = accept(Token.new(Clock.unix_ms), changes)

    def note_position(position) = position && accept(Token.new(0, position, Clock.unix_ms))

    # This pod already shows the write, so its position is not asked for until a token leaves.
    def note_cache_write(sidecar)
      @written_to = sidecar
    end

    def outgoing_token
      latest = positioned_token
      QueryLink.current ? latest&.with_tables(@written.tables) : latest
    end

    # The same as several tokens, in which each table keeps the time of its own last commit.
    def outgoing_tokens
      latest = positioned_token
      return [*latest] unless latest && QueryLink.current

      newest, older = @written.by_time.partition { |ms, _| ms == latest.commit_ms }
      [latest.with_tables(newest.sum(&:last)), *older.map { |ms, tables| Token.new(ms).with_tables(tables) }]
    end

    private

    def positioned_token
      sidecar = @written_to
      @written_to = nil
      note_position(sidecar&.call("FL.POSITION"))
      token
    rescue Unreachable, Refused
      token
    end
  end
end
