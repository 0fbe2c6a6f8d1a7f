# frozen_string_literal: true

require_relative "../changes"
require_relative "../clock"
require_relative "../scope"
require_relative "query_cache"
require_relative "statement"
require_relative "transaction"

module Fenceline
  module Hooks
    # Subscribes to <tt>sql.active_record</tt>, which covers every database and role.
    #
    # A statement is dated when it starts. Its effect is noted when it finishes, because Rails 7 sends a transaction's
    # BEGIN from within the first statement's event.
    module Database
      WRITES = %i[write other].freeze
      # Whether any thread has dated the rows in its query cache.
      @has_dates = false

      class << self
        # Each call in these two is paid for by every statement, so a plain read makes few.
        def start(_name, _id, payload)
          return if payload[:name] == "SCHEMA"

          scope = Scope.current
          if payload[:cached] then QueryCache.note_hit(scope, payload)
          elsif @has_dates || scope.endless? then @has_dates |= QueryCache.note_query(scope, payload)
          end
          scope.note_statement
        end

        def finish(_name, _id, payload)
          sql = payload[:sql]
          return if Statement::READS[sql] && Transactions::OPEN.empty?

          connection = payload[:connection]
          return if connection.nil? || payload[:name] == "SCHEMA"

          Statement.kinds(sql.to_s).each do |kind|
            apply(Scope.current, connection, sql.to_s, kind, payload.key?(:exception))
          end
        end

        # An asynchronous query is only published when its result is taken, which may be inside a later miss.
        def publish_event(event)
          scope = Scope.current
          scope.note_statement
          scope.note_read(event.time)
          scope.add_input(:read, event.time)
          finish(nil, nil, event.payload)
        end

        # For a store that is first loaded inside a transaction.
        def adopt_open_transactions
          base = ActiveRecord::Base
          pools = if ActiveRecord::VERSION::MAJOR < 7
                    [base.connection_handler, *(base.connection_handlers.values if base.legacy_connection_handling)]
                      .flat_map(&:all_connection_pools)
                  else
                    base.connection_handler.connection_pool_list(:all)
                  end
          pools.flat_map(&:connections).each { |connection| Transaction.unwatched(connection, connection.owner) }
        end

        private

        def apply(scope, connection, sql, kind, failed)
          case kind
          when :begin then begin_transaction(scope, connection) unless failed
          when :commit, :rollback then Transactions[connection]&.finish(scope, failed ? :unknown : kind)
          else run(scope, transaction_on(scope, connection), kind, failed) { Changes.of(connection, sql) }
          end
        end

        # MySQL commits an open transaction at a second BEGIN, and PostgreSQL goes on with it.
        def begin_transaction(scope, connection)
          earlier = Transactions[connection]
          earlier&.finish(scope, :unknown)
          Transactions.all.each { |other| other.forget if other.orphaned? }
          transaction = Transactions[connection] = Transaction.new(connection, Clock.now, Transaction.caller_id)
          transaction.note_write(earlier.changes) if earlier&.dirty?
          transaction.note_use(scope)
        end

        def transaction_on(scope, connection)
          Transactions[connection].finish(scope, :unknown) if Transactions[connection]&.lost?
          (Transactions[connection] || Transaction.unwatched(connection, Transaction.caller_id))&.tap do |transaction|
            transaction.note_use(scope)
          end
        end

        # Outside a transaction, a doubtful query in a GET is taken for a read, or such a page would never hit. After a
        # failed statement, PostgreSQL answers COMMIT by rolling back. The block gives the Changes.
        def run(scope, transaction, kind, failed)
          if transaction
            transaction.undo(scope) if kind == :undo
            transaction.note_write(yield) if kind == :doubt || WRITES.include?(kind)
            transaction.note_failure if failed
          elsif WRITES.include?(kind) || (kind == :doubt && scope.request != :safe)
            scope.note_commit(yield)
          end
        end
      end
    end
  end
end
