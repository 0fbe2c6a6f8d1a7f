# frozen_string_literal: true

require_relative "sidecar"

module Fenceline
  # One load at a time for each key.
  class Flights
    # A reader joins no load that began longer before it, so a slow loader cannot stretch the bound.
    MAX_HEAD_START_S = 1.0

    # The load's own caller left it, which says nothing to the others.
    class Abandoned < StandardError; end

    # Its queue is closed when it has landed.
    Flight = Struct.new(:began, :pid, :landing, :value, :error) do
      def result
        landing.pop
        error ? raise(error) : value.dup
      end
    end

    def initialize
      @lock = Mutex.new
      @by_key = {}
    end

    def find(key, arrived)
      other = @by_key[key]
      other if other && arrived < other.began + MAX_HEAD_START_S && other.pid == Process.pid
    end

    # The block's result, or that of the load which is under way.
    def enter(key, arrived, &load)
      own = Flight.new(Sidecar.now, Process.pid, Queue.new, nil, Abandoned.new)
      flight = @lock.synchronize { @by_key[key] = find(key, arrived) || own }
      flight.equal?(own) ? lead(key, own, &load) : flight.result
    end

    # Later readers do not join what is under way. Any load may yet name an invalidated key as a dependency.
    def forget_all = @lock.synchronize { @by_key.clear }

    private

    def lead(key, own)
      value = yield
      own.value = value.dup
      own.error = nil
      value
    rescue StandardError => e
      raise own.error = e
    ensure
      @lock.synchronize { @by_key.delete(key) if @by_key[key].equal?(own) }
      own.landing.close
    end
  end
end
