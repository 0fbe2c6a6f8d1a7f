# frozen_string_literal: true

require_relative "changes"
require_relative "clock"
require_relative "query_trail"
require_relative "table_set"

module Fenceline
  # What a scope keeps for the query cache.
  class QueryScope
    # Only a GET or a HEAD has one, and only while queries are on.
    attr_accessor :route
    attr_reader :trail

    # A scope with no end forgets a lock after +memory_s+.
    def initialize(memory_s)
      @memory_s = memory_s
      @trail = QueryTrail.new
    end

    # The tables that must be read from the database.
    def barred_tables
      routes = @route ? @route.written_tables : TableSet::NONE
      barred? ? routes | @barred.tables : routes
    end

    def barred? = @barred && Clock.now < @barred_until

    # For a lock, which bars all tables, or for a function that may have changed some.
    def bar(changes)
      held = barred? ? @barred : Changes::NONE
      @barred_until = Clock.now + @memory_s
      @barred = held | changes
    end

    def note_commit(changes)
      @changes = @changes ? @changes | changes : changes if @route
    end

    # Tells the route what the request has written since the last call. True if that is anything.
    def teach_route
      return false unless (changes = @changes)

      @changes = nil
      @route.learn(changes)
      !changes.tables.zero?
    end

    # Notes that one of ActiveRecord's own query caches now holds a hit.
    def note_copy(cache)
      (@copies ||= {}.compare_by_identity)[cache] = true
    end

    def copies? = @copies&.any?

    # True if the cache held a hit.
    def forget_copy(cache) = @copies.delete(cache)
  end
end
