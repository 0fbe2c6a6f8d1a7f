# frozen_string_literal: true

require_relative "clock"
require_relative "dependencies"
require_relative "errors"
require_relative "flights"
require_relative "sidecar"

module Fenceline
  # What a loader read. +version+ is the column that the key's rule names as its version, if it names one.
  #
  # +depends_on+ has the keys of the rows that the loader read. The value is dropped when any of them is invalidated.
  # With more than 256 keys it is returned and not cached. A +value+ of nil means that there is no such row.
  Row = Struct.new(:value, :version, :depends_on) do
    def initialize(value, version = nil, depends_on: []) = super(value, version, Dependencies.keys(depends_on))
  end

  # Reads through a sidecar. It connects on first use, and is safe across threads and forks.
  class Client
    # Takes +socket+, +timeout+ and +fall_through_per_s+.
    def initialize(**options)
      @sidecar = Sidecar.new(**options)
      @flights = Flights.new
    end

    # The cached string, or else the block's, which is then cached. Nil means that there is no such row.
    #
    # The block returns a string, a Row or nil. It must read the database when it is called, not in a transaction that
    # began earlier.
    def get_or_load(key, &load)
      arrived ||= Clock.now
      joined = @flights.find(key.b, arrived)
      joined ? joined.result : read(key.b, arrived, &load)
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
      fields = lookup(key)
      return refresh(key, fields, &load) if %w[hit absent].include?(fields["status"])
      return (@flights.find(key, arrived) or raise Shed).result if fields["origin"] == "shed"

      @flights.enter(key, arrived) do
        @sidecar.fall_through unless fields["origin"]
        fill(key, yield, fields["lease"])
      end
    end

    # The fields of the reply to FL.GET. There are none if the sidecar is unreachable or cannot cache the key.
    def lookup(key)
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

    # A hit that comes with a lease is loaded again. The cached value is returned if that fails.
    def refresh(key, fields)
      fields["lease"] ? fill(key, yield, fields["lease"]) : fields["value"]
    rescue StandardError
      fields["value"]
    end

    # Ignores a refused or lost fill, which only costs the next reader a miss.
    def fill(key, loaded, lease)
      value, *rest = fill_arguments(loaded)
      @sidecar.call("FL.SET", key, value || "", "LEASE", lease, *rest) if lease
      value
    rescue Refused, Unreachable
      value
    end

    # The value, and then the arguments that follow the lease in its fill.
    def fill_arguments(loaded)
      case loaded
      when nil then [nil, "ABSENT"]
      when String then [loaded]
      when Row then [*fill_arguments(loaded.value), *version_or_dependencies(loaded)]
      else raise TypeError, "a loader returns a String, a Row or nil, not #{loaded.class}; serialise it first"
      end
    end

    # A version belongs to one row, so it is not sent with dependencies.
    def version_or_dependencies(row)
      row.version && row.depends_on.empty? ? ["VERSION", row.version] : Dependencies.words(row.depends_on)
    end
  end
end
