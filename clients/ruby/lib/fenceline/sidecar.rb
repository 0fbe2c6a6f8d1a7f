# frozen_string_literal: true

require "redis"
require_relative "clock"
require_relative "errors"
require_relative "shared_memory"

module Fenceline
  # The connections to the sidecar, and the rate limit on loads that bypass it.
  class Sidecar
    RETRY_S = 0.1
    # A connection has one caller at a time, so a command can skip the lock and the wrappers of Redis#call.
    CALL = Redis::VERSION.to_i < 5 ? :call : :call_v

    # Opens as many connections as there are concurrent callers.
    class UnboundedPool
      def initialize(&connect)
        @connect = connect
        @idle = []
      end

      def with
        redis = @idle.pop || @connect.call
        yield redis
      ensure
        @idle.push(redis) if redis
      end
    end

    def self.default_socket
      dir = ENV.fetch("FENCELINE_SIDECAR_SOCKET_DIR", "")
      File.join(dir.empty? ? "/run/fenceline" : dir, "resp.sock")
    end

    # Gives bytes from shared memory the encoding that they would have in a reply.
    def self.text(bytes)
      return bytes.force_encoding(Encoding.default_external) if CALL == :call

      bytes.force_encoding(Encoding::UTF_8).valid_encoding? ? bytes : bytes.force_encoding(Encoding::BINARY)
    end

    # Nil without the extension that reads shared memory.
    attr_reader :map

    # With +pool+, the options of a ConnectionPool, callers wait for one of its connections.
    def initialize(socket: nil, db: 0, timeout: 5, fall_through_per_s: 100, pool: nil)
      @socket = socket || Sidecar.default_socket
      connect = -> { Redis.new(path: @socket, db: db, timeout: timeout, reconnect_attempts: 0) }
      require "connection_pool" if pool
      @pool = pool ? ConnectionPool.new(**pool) { connect.call } : UnboundedPool.new(&connect)
      @map = SharedMemory.map(@socket.to_s)
      @db = db.to_i
      @per_s = fall_through_per_s
      @lock = Mutex.new
      @spent_until = 0.0
      @retry_at = nil
    end

    # The key's value, age in ms and receipt from shared memory, or nil if the socket must be asked.
    def copy(key) = @map&.get(key, @db)

    # For a command that does no harm if it runs twice.
    def call(*command) = connected { |redis| redis._client.public_send(CALL, command) }

    # For a command that must not run twice, so it is never retried.
    def call_once(*command)
      connected(repeats: false) { |redis| redis.call(*command) }
    end

    # Uses a transaction, whose commands the sidecar runs concurrently. Raises the first error, after all have run.
    def call_all(commands)
      connected { |redis| redis.multi { |batch| commands.each { |command| batch.call(*command) } } }
    end

    # Counts one load, or raises Shed if it is over the limit. A burst may use one second's worth.
    def fall_through
      @lock.synchronize do
        now = Clock.now
        spent_until = [@spent_until, now].max + (@per_s.positive? ? 1.0 / @per_s : 2)
        raise Shed, "the sidecar has no say on this read, and `fall_through_per_s` is used up" if spent_until > now + 1

        @spent_until = spent_until
      end
    end

    private

    def connected(repeats: true, &work)
      raise Unreachable, "no sidecar answers at #{@socket}" if @retry_at && Clock.now < @retry_at

      @pool.with do |redis|
        next with_reconnect(redis, &work) if repeats

        with_reconnect(redis, &:ping)
        yield redis
      end
    rescue Redis::BaseError, SystemCallError, IOError => e
      raise Refused, e.message if e.is_a?(Redis::CommandError) && !e.message.include?("max number of clients")

      @retry_at = Clock.now + RETRY_S
      # The map outlives its sidecar by a moment, and would not show a write that was lost.
      @map&.detach
      raise Unreachable, "no sidecar answers at #{@socket}: #{e.message}"
    end

    # An idle connection may be from before a restart or a fork. If it fails, reconnect and try once more.
    def with_reconnect(redis)
      was_idle = redis.connected?
      yield redis
    rescue Redis::ConnectionError, Redis::InheritedError
      redis.close
      was_idle ? retry : raise
    end
  end
end
