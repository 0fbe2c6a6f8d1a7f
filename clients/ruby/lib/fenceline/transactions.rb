# frozen_string_literal: true

module Fenceline
  # The process's open database transactions, by connection. They are kept apart from scopes because one can outlast a
  # scope, as when a test wraps its requests in it. Each answers +began_at+, +dirty?+ and <tt>concerns?(scope)</tt>.
  module Transactions
    NONE = [].freeze
    OPEN = {}.compare_by_identity

    class << self
      def [](connection) = OPEN[connection]

      def []=(connection, transaction)
        OPEN[connection] = transaction
      end

      def delete(connection) = OPEN.delete(connection)

      # A copy, which other threads do not change.
      def all = OPEN.values

      def of(scope) = OPEN.empty? ? NONE : all.select { |transaction| transaction.concerns?(scope) }
    end
  end
end
