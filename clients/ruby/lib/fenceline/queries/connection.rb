# frozen_string_literal: true

require_relative "../clock"
require_relative "../hooks/statement"
require_relative "../notices"
require_relative "../query_link"
require_relative "../transactions"
require_relative "check"
require_relative "drivers"
require_relative "results"

module Fenceline
  module Queries
    # What the query cache knows of one of ActiveRecord's connections.
    class Connection
      # When a pool's new connections may first check, after one of its others was refused.
      RETRY_AT = ObjectSpace::WeakMap.new
      UNKNOWN_ADAPTER = "is not supported. Only the adapters postgresql and mysql2 are."
      TRANSFORMED = "ActiveRecord.query_transformers could change what they mean. Keep only ActiveRecord::QueryLogs."
      HIDDEN_TABLES = "a connection has used TEMPORARY or LOCK TABLES. Call `reconnect!` on it afterwards."

      attr_reader :results
      # While a miss runs: its text and tags, and the ids of its columns' types.
      attr_reader :judged, :types_seen

      def initialize(adapter)
        @adapter = adapter
        @driver = Drivers::BY_ADAPTER[adapter.class.name]
        @driver&.install(adapter)
        @results = Results.new(adapter)
      end

      # This includes one that ActiveRecord has yet to begin.
      def in_transaction? = @adapter.transaction_open? || !Transactions[@adapter].nil?

      # The check under which this statement may hit or fill, or nil. A check could disturb what a statement that is no
      # plain read asks for, as with FOUND_ROWS().
      def check_for(sql)
        check = @check
        return check if check&.valid?
        return if Clock.now < retry_at || in_transaction? || !Hooks::Statement.read?(sql)

        @check = @adapter.lock.synchronize { check_again } if cacheable?
      end

      # Whether what has just run did so under this check, and outside any snapshot.
      def ran_under?(check)
        return false unless check.equal?(@check) && @driver.idle?(raw)

        @driver.session_id(raw) == check.session_id or forget_check
      end

      # Runs a statement that the sidecar has judged. +tags+ is nil if it was refused.
      def judging(sql, tags, types_seen = nil)
        outer = [@judged, @types_seen]
        @judged = [sql, tags]
        @types_seen = types_seen
        yield
      ensure
        @judged, @types_seen = outer
      end

      def forget_check
        @check = nil
      end

      # The statement may also have changed the types that results use.
      def note_unknown_statement(sql)
        forget_check
        @results = Results.new(@adapter)
        @barred_raw = raw if @driver == Drivers::Mysql && Hooks::Statement.hides_tables?(sql)
      end

      # A prepared statement keeps the database and the settings under which it was parsed. Its result must not be
      # stored under the present ones, so the statements that may fill are then parsed each time.
      def distrust_prepared
        @distrusts_prepared = true
      end

      def distrusts_prepared? = @distrusts_prepared

      def note_reconnect
        @distrusts_prepared = false
        forget_check
        @results = Results.new(@adapter)
        @retry_at &&= [@retry_at, Clock.now + Check::REFUSED_WAIT_S].min
      end

      private

      # The public +raw_connection+ would turn lazy transactions off.
      def raw = @adapter.instance_variable_get(ActiveRecord::VERSION::MAJOR < 7 ? :@connection : :@raw_connection)

      # A connection runs its first statements before it has a pool.
      def retry_at = @retry_at ||= RETRY_AT[@adapter.pool] || 0.0

      def cacheable?
        return Notices.once(@adapter.class, "#{@adapter.class} #{UNKNOWN_ADAPTER}") unless @driver
        return Notices.once(:transformers, TRANSFORMED) if transformed?
        return Notices.once(:hidden_tables, HIDDEN_TABLES) if @barred_raw && @barred_raw == raw

        raw && @driver.idle?(raw)
      end

      def transformed?
        ActiveRecord::VERSION::MAJOR >= 7 && ActiveRecord.query_transformers.any? { |by| by != ActiveRecord::QueryLogs }
      end

      def check_again
        outcome = Check.run(QueryLink.current, @adapter, @driver, raw)
        return outcome if outcome.is_a?(Check) && outcome.valid?

        RETRY_AT[@adapter.pool] = @retry_at = Clock.now + (outcome.is_a?(Check) ? Check::UNANSWERED_WAIT_S : outcome)
        nil
      end
    end
  end
end
