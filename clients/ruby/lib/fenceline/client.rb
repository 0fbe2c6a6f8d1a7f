# frozen_string_literal: true

require_relative "dependencies"
require_relative "flights"
require_relative "sidecar"

module Fenceline
  # What a loader read. +version+ is the column that the key's rule names as its version, if it names one.
  #
  # +depends_on+ has the keys of the rows that it read, and the value is dropped when any of them is invalidated. With
  # more than 256 it is returned and not cached. A +value+ of nil says that there is no such row.
  Row = Struct.new(:value, :version, :depends_on) do
    def initialize(value, version = nil, depends_on: []) = super(value, version, Dependencies.keys(depends_on))
  end

  # Safe to share between threads, and to inherit by a fork. It connects on first use.
  class Client
    # Takes +socket+, +timeout+ and +fall_through_per_s+.
    def initialize(**options)
      @sidecar = Sidecar.new(**options)
      @flights = Flights.new
    end

    # The cached string, or else the block's, which is then cached. Nil says that there is no such row.
    #
    # The block returns a string, a Row or nil. It must read the database when it is called, not in a transaction that
    # began earlier.
    def get_or_load(key, &load)
      arrived ||= Sidecar.now
      other = @flights.find(key.b, arrived)
      other ? other.result : read(key.b, arrived, &load)
    rescue Flights::Abandoned
      retry
    end

    # Drops the key, and the values that depend on it, in this pod at once and then in the others. Call it after a
    # commit to read your own write. Returns the position on the bus, or nil if the invalidation is only queued for it.
    def invalidate(key)
      @sidecar.call("FL.DEL", key)
    ensure
      @flights.forget_all
    end

    private

    def read(key, arrived, &load)
      answer = ask(key)
      return refresh(key, answer, &load) if %w[hit absent].include?(answer["status"])
      return (@flights.find(key, arrived) or raise Shed).result if answer["origin"] == "shed"

      @flights.enter(key, arrived) do
        @sidecar.fall_through unless answer["origin"]
        fill(key, yield, answer["lease"])
      end
    end

    # The fields of the reply. With none, the sidecar has no say on this key.
    def ask(key)
      @sidecar.call("FL.GET", key).each_slice(2).to_h
    rescue Unreachable
      {}
    rescue Refused => e
      case e.message
      when /\ASTALE .*\borigin=go\b/ then { "origin" => "go" }
      when /\A(STALE|SHED) / then { "origin" => "shed" }
      when /\ATOO_LARGE / then {}
      else raise
      end
    end

    # A hit that comes with a lease is loaded again, and stands if that fails.
    def refresh(key, answer)
      answer["lease"] ? fill(key, yield, answer["lease"]) : answer["value"]
    rescue StandardError
      answer["value"]
    end

    # A fill that is refused or lost costs the next reader a miss, and this one nothing.
    def fill(key, loaded, lease)
      value, *rest = parts(loaded)
      @sidecar.call("FL.SET", key, value || "", "LEASE", lease, *rest) if lease
      value
    rescue Refused, Unreachable
      value
    end

    # The value, and what follows the lease in its fill.
    def parts(loaded)
      case loaded
      when nil then [nil, "ABSENT"]
      when String then [loaded]
      when Row then [*parts(loaded.value), *terms(loaded)]
      else raise TypeError, "a loader returns a String, a Row or nil, not #{loaded.class}; serialise it first"
      end
    end

    # A version is of one row, so it says nothing of a value with dependencies.
    def terms(row)
      row.version && row.depends_on.empty? ? ["VERSION", row.version] : Dependencies.words(row.depends_on)
    end
  end
end
