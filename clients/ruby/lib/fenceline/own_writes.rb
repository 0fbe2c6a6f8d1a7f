# frozen_string_literal: true

require_relative "clock"
require_relative "errors"
require_relative "token"

module Fenceline
  # The writes that a scope's reads must show.
  class OwnWrites
    def initialize(token)
      @lock = Mutex.new
      @token = token
    end

    def token = @token&.unexpired

    def accept(other)
      @lock.synchronize { @token = other.merge(token) } if other
    end

    def note_commit = accept(Token.new(Clock.unix_ms))

    def note_position(position) = position && accept(Token.new(0, position, Clock.unix_ms))

    # This pod already shows the write, so its position is not asked for until a token leaves.
    def note_cache_write(sidecar)
      @written_to = sidecar
    end

    def outgoing_token
      sidecar = @written_to
      @written_to = nil
      note_position(sidecar&.call("FL.POSITION"))
      token
    rescue Unreachable, Refused
      token
    end
  end
end
