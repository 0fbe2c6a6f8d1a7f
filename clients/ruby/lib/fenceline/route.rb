# frozen_string_literal: true

require_relative "changes"

module Fenceline
  # The controller action of one safe request, and the tables that it has been seen to write in this process. It does
  # not read those from the cache, since it may write back what it read.
  #
  # Code outside any action, such as middleware or a mounted Rack application, counts as one route.
  class Route
    MAX_ROUTES = 4096
    # While the sidecar cannot judge a route's statements it reads nothing from the cache, so a few of them are enough.
    MAX_UNJUDGED = 16
    PARAMETERS = "action_dispatch.request.path_parameters"
    LOCK = Mutex.new
    @writes = {}

    class << self
      def writes(name) = @writes.fetch(name, Changes::NONE)

      def learn(name, changes)
        LOCK.synchronize do
          @writes.shift if @writes.size >= MAX_ROUTES && !@writes.key?(name)
          @writes[name] = writes(name) | changes if writes(name).unjudged < MAX_UNJUDGED
        end
      end
    end

    def initialize(env)
      @env = env
      @names = []
    end

    def written_tables
      follow unless @writes && @env[PARAMETERS].equal?(@parameters)
      @writes.tables
    end

    # The changes count for each route under which the request has read.
    def learn(changes)
      follow
      @names.each { |name| Route.learn(name, changes) } unless changes.tables.zero?
    end

    private

    def follow
      parameters = @env[PARAMETERS]
      name = "#{parameters[:controller]}##{parameters[:action]}" if parameters&.key?(:controller)
      @names |= [name]
      @writes = Route.writes(name)
      @parameters = parameters
    end
  end
end
