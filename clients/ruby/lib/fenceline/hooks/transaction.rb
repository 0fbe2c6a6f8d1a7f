# frozen_string_literal: true

require_relative "../changes"
require_relative "../clock"
require_relative "../transactions"

module Fenceline
  module Hooks
    # An open transaction on one of ActiveRecord's connections.
    class Transaction
      # +changes+ is nil until it writes or locks.
      attr_reader :began_at, :changes

      # The thread or fiber that ActiveRecord gives connections to.
      def self.caller_id
        defined?(ActiveSupport::IsolatedExecutionState) ? ActiveSupport::IsolatedExecutionState.context : Thread.current
      end

      # A transaction whose start was not seen may have done anything.
      def self.unwatched(connection, owner)
        return unless connection.transaction_open? && connection.current_transaction.materialized?

        Transactions[connection] = new(connection, Clock.now, owner).tap(&:note_write).tap(&:note_managed)
      end

      def initialize(connection, began_at, owner)
        @connection = connection
        @began_at = began_at
        @owner = owner
        @scopes = [].freeze
      end

      def dirty? = !@changes.nil?

      def note_write(changes = Changes::ALL)
        @changes = @changes ? @changes | changes : changes
      end

      def note_failure
        @failed = true
      end

      def note_managed
        @managed = true if @connection.transaction_open?
      end

      def note_use(scope)
        note_managed
        @scopes = [*@scopes.select(&:live?), scope] unless @scopes.include?(scope)
      end

      def concerns?(scope)
        return @scopes.include?(scope) || pinned? unless @owner.equal?(Transaction.caller_id)
        return true unless lost?

        finish(scope, :unknown)
        false
      end

      # ActiveRecord gave it up with no statement, as it does when the connection breaks.
      def lost? = @managed && !@connection.transaction_open?

      def orphaned? = !@owner&.alive? && !@connection.transaction_open?

      def undo(scope) = dirty? && (@scopes | [scope]).each(&:note_rollback)

      # +outcome+ is :commit, :rollback or :unknown. The scopes hear of it first, so that none reads in between.
      def finish(scope, outcome)
        undo(scope) if outcome != :commit || @failed
        (@scopes | [scope]).each { |user| user.note_commit(@changes) } if dirty? && outcome != :rollback
        forget
      end

      def forget = Transactions.delete(@connection)

      private

      # Rails' transactional tests give one connection to every thread. No public method tells.
      def pinned?
        pool = @connection.pool
        pool.instance_variable_get(:@pinned_connection).equal?(@connection) || pool.instance_variable_get(:@lock_thread)
      end
    end
  end
end
