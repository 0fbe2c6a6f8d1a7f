# frozen_string_literal: true

module Fenceline
  # The monotonic clock, in seconds.
  module Clock
    def self.now = Process.clock_gettime(Process::CLOCK_MONOTONIC)
  end
end
