# frozen_string_literal: true

module Fenceline
  # The system's clocks, which a test that travels in time does not move.
  module Clock
    # The monotonic clock, in seconds.
    def self.now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

    # Milliseconds since 1970, rounded up.
    def self.unix_ms = Process.clock_gettime(Process::CLOCK_REALTIME, :millisecond) + 1
  end
end
