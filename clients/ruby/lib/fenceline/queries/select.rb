# frozen_string_literal: true

require_relative "../clock"
require_relative "../context"
require_relative "../hooks/query_cache"
require_relative "../query_link"
require_relative "../scope"
require_relative "../table_set"
require_relative "parameters"
require_relative "results"

module Fenceline
  module Queries
    # One SELECT on its way through the cache.
    class Select
      # So soon after the user's own write, the sidecar can have no result that shows it, and would hardly keep one.
      JUST_WRITTEN_MS = 1000
      # The tables that the sidecar last named for each text. They spare questions, but never decide on a hit.
      TABLES = {} # rubocop:disable Style/MutableConstant
      MAX_TEXTS = 2048
      @excluded = TableSet::NONE

      class << self
        # The tables that the configuration leaves out.
        attr_accessor :excluded

        # Whether the code around the caller may read through the cache on this connection. A thread that outlasts its
        # request may not.
        def allowed?(scope, connection)
          asked = Context.current.caches_queries
          (asked.nil? ? scope.queries.route && !scope.closed_at : asked) && !connection.in_transaction?
        end
      end

      # :hit, :miss, :refused or :bypassed.
      attr_reader :outcome

      # +values+ are the parameters as the driver gets them.
      def initialize(scope, adapter, sql, values)
        @scope = scope
        @adapter = adapter
        @connection = adapter.fenceline_connection
        @sql = sql
        @values = values
        @link = QueryLink.current
        @outcome = :bypassed
      end

      # The block runs the statement on the database.
      def result(&run)
        return yield unless prepare

        value, age_ms, receipt = @link.copy(@key)
        tables = value ? TableSet.read_by(value) : TABLES[@sql]
        return ask(@scope.written.since(TableSet::ALL), &run) unless tables

        since = @scope.written.since(tables)
        return yield if barred?(tables) || (since.positive? && Clock.unix_ms - since < JUST_WRITTEN_MS)

        (serve(value, age_ms, receipt) if value && since.zero?) || ask(since, &run)
      end

      private

      # False if the statement cannot use the cache.
      def prepare
        return false unless @sql.bytesize <= QueryLink::MAX_STATEMENT_BYTES && Parameters.plain?(@sql)

        @barred = @scope.queries.barred_tables
        return false if @barred == TableSet::ALL || !(@check = @connection.check_for(@sql))

        @barred |= Select.excluded
        @asked_at = Clock.now
        @key = key
      end

      def barred?(tables) = tables.anybits?(@barred) || @check.reads_sessions?(@sql, tables)

      # Marshal refuses a string with methods of its own.
      def key
        @check.key(@sql, @values)
      rescue TypeError
        nil
      end

      def ask(since, &run)
        return yield unless (words = Parameters.words(@values))

        written = @scope.written.tables.to_s(16)
        status, *reply = @link.call("FL.QUERY", @key, since, written, @check.context, @sql, *words)
        case status
        when "hit" then (serve(*reply) if servable?(reply.first, since)) || yield
        when "miss" then miss(*reply, &run)
        when "refused" then refused(&run)
        else yield
        end
      end

      def servable?(value, since)
        tables = remember(TableSet.read_by(value))
        !barred?(tables) && @scope.written.since(tables) <= since && @check.valid?
      end

      def remember(tables)
        TABLES.shift if TABLES.size >= MAX_TEXTS
        TABLES[@sql] = tables if @sql.bytesize <= QueryLink::MAX_REMEMBERED_BYTES
        tables
      end

      def serve(value, age_ms, receipt)
        return unless (result = @connection.results.load(value))

        @scope.note_query_hit(receipt, @asked_at, age_ms / 1000.0)
        if @adapter.query_cache_enabled
          @scope.queries.note_copy(@adapter.query_cache)
          Hooks::QueryCache.forget_dates if @scope.endless?
        end
        @outcome = :hit
        result
      end

      def refused(&run)
        @outcome = :refused
        @connection.judging(@sql, nil, &run)
      end

      def miss(lease, header, max_bytes, *tags, &run)
        return yield unless @check.valid?
        return @connection.judging(@sql, tags, &run) if barred?(remember(TableSet.read_by(header)))

        @outcome = :miss
        types_seen = Results::TypesSeen.new([], [])
        result = @connection.judging(@sql, tags, types_seen, &run)
        if result.instance_of?(ActiveRecord::Result) && result.columns.any? && @connection.ran_under?(@check)
          fill(@connection.results.dump(result, types_seen, header, max_bytes), lease, header, tags)
        end
        result
      end

      def fill(value, lease, header, tags)
        case value
        when String then @link.call("FL.FILL", @key, value, lease, "DEPENDS", tags.size, *tags)
        when :oversize then @link.call("FL.OVERSIZE", header)
        end
      end
    end
  end
end
