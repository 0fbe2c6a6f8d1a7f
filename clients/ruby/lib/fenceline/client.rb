# frozen_string_literal: true

require_relative "clock"
require_relative "dependencies"
require_relative "errors"
require_relative "flights"
require_relative "hit"
require_relative "scope"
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
    # The block returns a string, a Row or nil. Cached values that it reads end its own value too. It must read the
    # database when it is called, not in a transaction that began earlier, unless ActiveRecord is watched.
    def get_or_load(key, &load)
      key = (key.is_a?(Symbol) ? key.name : key).b
      scope = Scope.current
      raise Recursion, "the loader of #{key} reads that key" if scope.loads.any? { |miss| miss.key == key }

      read(scope, key, Clock.now, &load)
    end

    # Drops the key, and the values that depend on it, in this pod at once and then in the others. Call it after a
    # commit to read your own write. Returns the position on the bus, or nil if the invalidation is only queued for it.
    def invalidate(key)
      @sidecar.call("FL.DEL", key.to_s).tap { |position| Scope.entered&.note_position(position) }
    ensure
      @flights.forget_all
    end

    private

    def read(scope, key, arrived, &load)
      joined = @flights.find(key, arrived) if shares?(scope)
      return deliver(scope, *joined.result) if joined

      asked_at = Clock.now
      fields = copied(scope, key) || lookup(scope, key)
      return serve(scope, key, fields, asked_at, &load) if %w[hit absent].include?(fields["status"])

      deliver(scope, *answer_miss(scope, key, fields, arrived, &load))
    rescue Flights::Abandoned
      retry
    end

    # A reader with writes of its own cannot take another's load, and loaders that waited could wait for each other.
    def shares?(scope) = scope.loads.empty? && scope.conditions == [0, nil] && scope.may_fill?

    # The value and its Miss.
    def answer_miss(scope, key, fields, arrived, &load)
      shares = shares?(scope)
      return ((shares && @flights.find(key, arrived)) or raise Shed).result if fields["origin"] == "shed"

      miss = scope.new_miss(key, fields["lease"])
      return load_within_limit(scope, miss, fields, &load) unless shares

      @flights.enter(key, arrived, miss.read_at) do
        loaded = load_within_limit(scope, miss, fields, &load)
        [loaded, ([loaded.first.dup, miss, :shared] if scope.may_fill? && !miss.used_session?)]
      end
    end

    def load_within_limit(scope, miss, fields, &load)
      @sidecar.fall_through unless fields["origin"]
      [fill(scope, miss, &load), miss]
    end

    def deliver(scope, value, miss, shared = nil)
      scope.note_loaded(miss)
      return value unless shared

      scope.note_read(miss.read_at)
      # The thread that loaded it may have had no use for a receipt.
      scope.add_input(:unstored) if miss.receipt == "OK"
      value.dup
    end

    # A hit from shared memory, as +lookup+ would give it, or nil.
    def copied(scope, key)
      value, age_ms, receipt = (@sidecar.copy(key) if scope.unconditional?)
      value && { "status" => "hit", "value" => Sidecar.text(value), "age_ms" => age_ms, "receipt" => receipt }
    end

    # The fields of the reply to FL.GET. There are none if the sidecar is unreachable or cannot cache the key.
    def lookup(scope, key)
      @sidecar.call("FL.GET", key, *read_options(scope)).each_slice(2).to_h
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

    def read_options(scope)
      since, position = scope.conditions
      [*(["SINCE", since] if since.positive?), *(["AFTER", position] if position),
       *("RECEIPT" if !scope.endless? || scope.collecting?)]
    end

    def serve(scope, key, fields, asked_at, &load)
      refreshed = refresh(scope, scope.new_miss(key, fields["lease"]), &load) if fields["lease"]
      return deliver(scope, *refreshed) if refreshed

      scope.note_hit(key, Hit.new(nil, fields["receipt"], asked_at - (fields["age_ms"].to_i / 1000.0)))
      fields["value"]
    end

    # A hit that comes with a lease is loaded again. The cached value is returned if that fails.
    def refresh(scope, miss, &load)
      [fill(scope, miss, &load), miss]
    rescue StandardError
      nil
    end

    def fill(scope, miss, &load)
      loaded = scope.loading(miss, &load)
      value, version = unpack(loaded, miss)
      store(miss, value, version, scope.collecting?) if scope.may_store?(miss)
      value
    end

    # Ignores a refused or lost fill, which only costs the next reader a miss. A version belongs to one row, so it is
    # not sent with dependencies.
    def store(miss, value, version, wants_receipt)
      options = [*("ABSENT" unless value), *(["VERSION", version] if version && miss.dependencies.empty?), *miss.words]
      options << "RECEIPT" if wants_receipt
      miss.receipt = @sidecar.call("FL.SET", miss.key, value || "", "LEASE", miss.lease, *options)
    rescue Refused, Unreachable
      nil
    end

    # The value and its version. A Row's dependencies go to the miss.
    def unpack(loaded, miss)
      case loaded
      when nil, String then [loaded]
      when Row
        loaded.depends_on.each { |key| miss.add(:depends, key) }
        [unpack(loaded.value, miss).first, loaded.version]
      else raise TypeError, "a loader returns a String, a Row or nil, not #{loaded.class}; serialise it first"
      end
    end
  end
end
