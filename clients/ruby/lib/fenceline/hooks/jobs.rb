# frozen_string_literal: true

require_relative "../scope"

module Fenceline
  module Hooks
    # Makes an Active Job a scope, which shows the writes of the scope that enqueued it.
    module Jobs
      FIELD = "fenceline_token"

      # A job that is enqueued in a transaction must show a commit that is yet to come. It gets a time in the future,
      # which counts as the time when it starts.
      def serialize
        scope = Scope.current
        token = scope.outgoing_token
        token = Token.new(Clock.unix_ms + Token::LIFE_MS).merge(token) if Transactions.of(scope).any?
        token ? super.merge(FIELD => token.to_s) : super
      end

      def deserialize(data)
        @fenceline_token = data[FIELD]
        @fenceline_dequeued = true
        super
      end

      # +around_perform+ would miss the queries that load the arguments. A worker's thread may have inherited the scope
      # that started it, which is not the job's. Wherever a job runs, its queries use the cache only if it asks.
      def perform_now
        around = Scope.entered
        opened = Scope.open if around.nil? || (@fenceline_dequeued && !around.opened_here?)
        Scope.current.accept(Token.parse(@fenceline_token))
        Context.caching_queries(false) { super }
      ensure
        opened&.close
      end
    end
  end
end
