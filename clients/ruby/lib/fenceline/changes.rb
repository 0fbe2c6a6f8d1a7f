# frozen_string_literal: true

require_relative "clock"
require_relative "query_link"
require_relative "table_set"

module Fenceline
  # The tables that some statements can change. The sidecar is asked only when the answer is needed. A statement that
  # it cannot judge stands for all tables, and is asked about again later.
  class Changes
    MAX_STATEMENTS = 256
    DIALECTS = { "PostgreSQL" => "postgres", "Mysql2" => "mysql" }.freeze

    # +statements+ has pairs of a dialect and a text.
    def initialize(tables, statements = [])
      # One value, so that no thread sees half of an update.
      @state = [tables, statements]
      @ask_at = 0.0
    end

    NONE = new(TableSet::NONE)
    ALL = new(TableSet::ALL)

    def self.of(connection, sql)
      return ALL unless QueryLink.current
      # No source is an SQLite file.
      return NONE if connection.adapter_name == "SQLite"

      dialect = DIALECTS[connection.adapter_name]
      dialect && sql.bytesize <= QueryLink::MAX_STATEMENT_BYTES ? new(TableSet::NONE, [[dialect, sql.b]]) : ALL
    end

    def |(other)
      return ALL if equal?(ALL) || other.equal?(ALL)

      tables, statements = state.zip(other.state).map { |own, others| own | others }
      statements.size > MAX_STATEMENTS ? ALL : Changes.new(tables, statements)
    end

    def tables
      known, statements = @state
      return known if statements.empty?

      known, statements = @state = judge(known, statements) if Clock.now >= @ask_at
      statements.empty? ? known : TableSet::ALL
    end

    def unjudged = @state.last.size

    protected

    attr_reader :state

    private

    def judge(known, statements)
      left = statements.drop_while do |dialect, sql|
        answer = QueryLink.current&.changes(dialect, sql) || TableSet::ALL
        known |= answer unless answer == TableSet::ALL
      end
      @ask_at = Clock.now + QueryLink::UNKNOWN_CHANGES_LIFE_S
      [known, left]
    end
  end
end
