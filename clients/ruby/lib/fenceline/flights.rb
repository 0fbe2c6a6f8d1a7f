# frozen_string_literal: true

module Fenceline
  # Single flight: concurrent readers of a key share one load.
  class Flights
    # A reader does not join a load that began more than this before it, so a slow loader cannot stretch the bound.
    MAX_HEAD_START_S = 1.0

    # The loading thread was killed or left the block, or its value is not for others. Those that waited read again.
    class Abandoned < StandardError; end

    # A load in progress. +done+ is an empty queue, which is closed to wake the waiters.
    Flight = Struct.new(:began, :pid, :done, :value, :error) do
      def result
        done.pop
        error ? raise(error) : value
      end
    end

    def initialize
      @lock = Mutex.new
      @by_key = {}
    end

    def find(key, arrived)
      existing = @by_key[key]
      existing if existing && arrived < existing.began + MAX_HEAD_START_S && existing.pid == Process.pid
    end

    # The block's result, or that of the key's load in progress. The block's earliest read was at +began+. It returns a
    # result for its own thread, and one for the others or nil.
    def enter(key, arrived, began, &load)
      led = Flight.new(began, Process.pid, Queue.new, nil, Abandoned.new)
      flight = @lock.synchronize { @by_key[key] = find(key, arrived) || led }
      flight.equal?(led) ? lead(key, led, &load) : flight.result
    end

    # Keeps later readers from joining any load in progress, which may yet depend on the invalidated key.
    def forget_all = @lock.synchronize { @by_key.clear }

    private

    def lead(key, led)
      value, led.value = yield
      led.error = nil if led.value
      value
    rescue StandardError => e
      raise led.error = e
    ensure
      @lock.synchronize { @by_key.delete(key) if @by_key[key].equal?(led) }
      led.done.close
    end
  end
end
