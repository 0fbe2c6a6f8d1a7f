# frozen_string_literal: true

require "active_support/notifications"
require_relative "../query_link"
require_relative "../scope"
require_relative "connection"
require_relative "select"

module Fenceline
  module Queries
    # The hooks in ActiveRecord's connections, on both sides of its own query cache.
    module Adapter
      EVENT = "query.fenceline"

      # Sees the SELECTs that ActiveRecord's query cache does not answer. Query log tags are added further down, so they
      # are no part of a key.
      module Below
        def select_all(arel, name = nil, binds = [], **options)
          # An asynchronous query runs on whichever connection is free.
          return super if name == "SCHEMA" || options[:async] || !QueryLink.current

          scope = Scope.current
          allowed = Select.allowed?(scope, fenceline_connection)
          heard = ActiveSupport::Notifications.notifier.listening?(EVENT)
          return super unless (allowed || heard) && (compiled = fenceline_compile(arel, binds, options))

          sql, binds, values = compiled
          select = fenceline_select(scope, sql, values, options) if allowed
          event = heard && { connection: self, sql: sql, binds: values }
          Adapter.run(select, event) { super(sql, name, binds, **options) }
        end

        # ActiveRecord calls this whenever it connects, disconnects or resets.
        def reset_transaction(...)
          @fenceline_connection&.note_reconnect
          super(...)
        end

        def fenceline_connection = @fenceline_connection ||= Connection.new(self)

        private

        def fenceline_select(scope, sql, values, options)
          options[:preparable] = false if fenceline_connection.distrusts_prepared?
          Select.new(scope, self, sql, values)
        end

        # The text, the binds and their values for the driver. On an error, such as a number that is out of range, it
        # gives nil, so that ActiveRecord meets the error itself.
        def fenceline_compile(arel, binds, options)
          return [arel, binds, type_casted_binds(binds)] if arel.is_a?(String)

          sql, binds, preparable, retryable = to_sql_and_binds(arel_from_relation(arel), binds, options[:preparable])
          options[:preparable] = preparable
          options[:allow_retry] = retryable unless retryable.nil?
          [sql, binds, type_casted_binds(binds)]
        rescue ::RangeError, TypeError
          nil
        end
      end

      # Sees every SELECT.
      module Above
        # A read that must go to the database must not get an earlier hit from ActiveRecord's query cache either.
        ruby2_keywords def select_all(*)
          scope = Scope.current
          queries = scope.queries
          clear_query_cache if queries.copies? && Adapter.fresh?(scope, self) && queries.forget_copy(query_cache)
          super
        end

        # What the caller does with it cannot be seen.
        def raw_connection
          fenceline_connection.forget_check
          fenceline_connection.distrust_prepared
          Scope.current.add_query(nil)
          super
        end
      end

      class << self
        def install
          ActiveRecord::ConnectionAdapters::AbstractAdapter.prepend(Above)
          ActiveRecord::ConnectionAdapters::DatabaseStatements.prepend(Below)
        end

        def fresh?(scope, adapter) = !Select.allowed?(scope, adapter.fenceline_connection) || scope.queries.barred?

        # +select+ is nil for a statement that bypasses the cache, and +event+ is false if nobody subscribes.
        def run(select, event, &statement)
          return select ? select.result(&statement) : yield unless event

          ActiveSupport::Notifications.instrument(EVENT, event) do
            event[:result] = run(select, false, &statement)
          ensure
            event[:outcome] = select ? select.outcome : :bypassed
          end
        end
      end
    end
  end
end
