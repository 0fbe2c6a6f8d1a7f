# frozen_string_literal: true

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
      class << self
        def start(_name, _id, payload)
          return if payload[:name] == "SCHEMA"

          scope = Scope.current
          payload[:cached] ? QueryCache.note_hit(scope, payload) : QueryCache.note_query(scope, payload)
          scope.note_statement
        end

        def finish(_name, _id, payload)
          connection = payload[:connection]
          return if connection.nil? || payload[:name] == "SCHEMA"

          kinds = Statement.kinds(payload[:sql].to_s)
          # Most statements are reads outside any transaction.
          return if kinds.equal?(Statement::ONE_READ) && !Transactions[connection] && !connection.transaction_open?

          kinds.each { |kind| apply(Scope.current, connection, kind, payload.key?(:exception)) }
        end

        # For a store that is first loaded inside a transaction.
        def adopt_open_transactions
          handler = ActiveRecord::Base.connection_handler
          pools = ActiveRecord::VERSION::MAJOR < 7 ? handler.all_connection_pools : handler.connection_pool_list(:all)
          pools.flat_map(&:connections).each { |connection| Transaction.unwatched(connection, connection.owner) }
        end

        private

        def apply(scope, connection, kind, failed)
          case kind
          when :begin then begin_transaction(scope, connection) unless failed
          when :commit, :rollback then Transactions[connection]&.finish(scope, failed ? :unknown : kind)
          else run(scope, transaction_on(scope, connection), kind, failed)
          end
        end

        # MySQL commits an open transaction at a second BEGIN, and PostgreSQL goes on with it.
        def begin_transaction(scope, connection)
          earlier = Transactions[connection]
          earlier&.finish(scope, :unknown)
          Transactions.all.each { |other| other.forget if other.orphaned? }
          transaction = Transactions[connection] = Transaction.new(connection, Clock.now, Transaction.caller_id)
          transaction.note_write if earlier&.dirty?
          transaction.note_use(scope)
        end

        def transaction_on(scope, connection)
          Transactions[connection].finish(scope, :unknown) if Transactions[connection]&.lost?
          (Transactions[connection] || Transaction.unwatched(connection, Transaction.caller_id))&.tap do |transaction|
            transaction.note_use(scope)
          end
        end

        # Outside a transaction, a doubtful query in a GET is taken for a read, or such a page would never hit. After a
        # failed statement, PostgreSQL answers COMMIT by rolling back.
        def run(scope, transaction, kind, failed)
          if transaction
            transaction.undo(scope) if kind == :undo
            transaction.note_write if %i[write doubt].include?(kind)
            transaction.note_failure if failed
          elsif kind == :write || (kind == :doubt && scope.request != :safe)
            scope.note_commit
          end
        end
      end
    end
  end
end
