# frozen_string_literal: true

module Fenceline
  # The process's open database transactions, by connection. They are kept apart from scopes because one can outlast a
  # scope, as when a test wraps its requests in it. Each answers +began_at+, +dirty?+ and <tt>concerns?(scope)</tt>.
  module Transactions
    NONE = [].freeze
    @open = {}.compare_by_identity

    class << self
      def [](connection) = @open[connection]

      def []=(connection, transaction)
        @open[connection] = transaction
      end

      def delete(connection) = @open.delete(connection)

      # A copy, which other threads do not change.
      def all = @open.values

      def of(scope) = @open.empty? ? NONE : all.select { |transaction| transaction.concerns?(scope) }
    end
  end
end
