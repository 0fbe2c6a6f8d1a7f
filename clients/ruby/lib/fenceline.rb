# frozen_string_literal: true

require_relative "fenceline/client"
require_relative "fenceline/scope"
require_relative "fenceline/railtie" if defined?(Rails::Railtie)

# Reads through a Fenceline sidecar. Client handles leases, absent rows, STALE answers, the budget and a missing
# sidecar. ActiveSupport::Cache::FencelineStore is a cache store for Rails.
module Fenceline
  class << self
    # Runs the block as one request or job, whose reads show the writes that +token+ stands for. A malformed token is
    # ignored. Inside another scope, such as a Rails request, the block is part of that one.
    def scope(token = nil)
      opened = Scope.open unless Scope.entered
      Scope.current.accept(Token.parse(token))
      yield
    ensure
      opened&.close
    end

    # Call it after a commit, so that this scope's later reads show it. ActiveRecord's commits need no call.
    def note_commit = Scope.current.note_commit

    # Text that stands for this scope's writes so far, for the same user's next scope. Nil if there are none.
    def token = Scope.current.outgoing_token&.to_s

    # Lets the block's SELECTs use the query cache, as those of a GET do. It does nothing while queries are off.
    def cached_queries(&block) = Context.caching_queries(true, &block)

    # Sends the block's SELECTs to the database.
    def uncached_queries(&block) = Context.caching_queries(false, &block)

    # Adds dependencies to the loaders, +fetch+ blocks and view fragments around the call. The keys also end fragments
    # that miss later in the scope.
    def depends_on(*keys)
      Scope.current.depends_on(Dependencies.keys(keys.flatten))
      nil
    end
  end
end
