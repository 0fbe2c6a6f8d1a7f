# frozen_string_literal: true

require_relative "../clock"

module Fenceline
  module Hooks
    # Dates the rows in ActiveRecord's query cache. In a request or job they are no older than its first statement, so
    # only queries outside one are remembered.
    module QueryCache
      MAX_QUERIES = 1024

      class << self
        # Call it before the query is sent. False if this thread keeps no dates.
        def note_query(scope, payload)
          reads = Thread.current.thread_variable_get(:fenceline_queries)
          return false unless (scope.endless? || reads) && payload[:connection]&.query_cache_enabled

          reads ||= Thread.current.thread_variable_set(:fenceline_queries, {})
          reads.delete(identity(payload))
          reads[identity(payload)] = Clock.now if scope.endless?
          reads.shift if reads.size > MAX_QUERIES
          true
        end

        def note_hit(scope, payload)
          read_at = Thread.current.thread_variable_get(:fenceline_queries)&.[](identity(payload))
          read_at ||= -Float::INFINITY if scope.endless? || scope.statements.zero?
          return unless read_at

          scope.note_read(read_at)
          scope.add_input(:read, read_at)
        end

        # For rows that reach the query cache with no query.
        def forget_dates = Thread.current.thread_variable_set(:fenceline_queries, nil)

        private

        def identity(payload) = [payload[:connection]&.pool.object_id, payload[:sql], payload[:binds]].hash
      end
    end
  end
end
