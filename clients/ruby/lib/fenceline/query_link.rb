# frozen_string_literal: true

require_relative "clock"
require_relative "errors"
require_relative "notices"
require_relative "sidecar"
require_relative "table_set"

module Fenceline
  # The query cache's calls to the sidecar. None of them raises: a failure gives nil, and the database answers instead.
  class QueryLink
    TIMEOUT_S = 0.5
    # After a failure, no call is made for this many times as long as the failure took.
    PAUSE_FACTOR = 10
    CHECKS_LIFE_S = 10
    CHANGES_LIFE_S = 60
    # A sidecar that has only just started cannot tell what any statement changes.
    UNKNOWN_CHANGES_LIFE_S = 1
    MAX_REMEMBERED = 1024
    MAX_REMEMBERED_BYTES = 4096
    # The sidecar refuses a longer statement unread.
    MAX_STATEMENT_BYTES = 64 << 10

    class << self
      # Nil while queries are off.
      attr_accessor :current
    end

    # Nil until a connection has passed its check.
    attr_accessor :max_lag_ms

    def initialize
      @sidecar = Sidecar.new(timeout: TIMEOUT_S)
      @paused_until = 0.0
      @checks = {}
      @changes = {}
    end

    def copy(key) = @sidecar.copy(key)

    def call(*command)
      began = Clock.now
      @sidecar.call(*command) if began >= @paused_until
    rescue Refused => e
      Notices.once(:error, "the sidecar answers FL.CHECK with #{e.message}") if command.first == "FL.CHECK"
    rescue Unreachable => e
      @paused_until = [@paused_until, Clock.now + Sidecar::RETRY_S + (PAUSE_FACTOR * (Clock.now - began))].max
      Notices.once(:unreachable, "#{e.message}. Start one, or name its folder in FENCELINE_SIDECAR_SOCKET_DIR.")
    end

    # The statements by which a connection shows which source it leads to.
    def checks(dialect)
      texts, expiry = @checks[dialect]
      return texts if texts && Clock.now < expiry

      call("FL.CHECK", dialect).tap { |fresh| @checks[dialect] = [fresh, Clock.now + CHECKS_LIFE_S] }
    end

    # The tables that a statement can change.
    def changes(dialect, sql)
      tables, expiry = @changes[[dialect, sql]]
      return tables if tables && Clock.now < expiry

      tables = call("FL.CHANGES", dialect, sql)&.to_i(16) || TableSet::ALL
      life = tables == TableSet::ALL ? UNKNOWN_CHANGES_LIFE_S : CHANGES_LIFE_S
      @changes.shift if @changes.size >= MAX_REMEMBERED
      @changes[[dialect, sql]] = [tables, Clock.now + life] if sql.bytesize <= MAX_REMEMBERED_BYTES
      tables
    end
  end
end
