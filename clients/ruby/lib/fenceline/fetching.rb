# frozen_string_literal: true

module Fenceline
  # Makes fills of the writes that end ActiveSupport's own +fetch+ and +fetch_multi+. While one of those runs, its
  # fiber has a Fetch, which carries each key's lease from the read to the write. The caller's block runs without it,
  # so a write in there is a real one.
  module Fetching
    # By key, +leases+ has nil where no fill may follow, and +hits+ the bytes that were read.
    Fetch = Struct.new(:leases, :hits, :forced)

    def fetch(name, options = nil)
      return super unless block_given?

      with_fetch(Fetch.new({}, {}, options && options[:force])) do |fetch|
        super(name, options) { |*given| loading(fetch, name, options) { yield(*given) } }
      end
    end

    def fetch_multi(*names)
      return super unless block_given?

      options = names.last if names.last.is_a?(Hash)
      with_fetch(Fetch.new({}, {}, options && options[:force])) do |fetch|
        super(*names) { |name| loading(fetch, name, options) { yield name } }
      end
    end

    private

    def current_fetch = Thread.current[@fetch_slot]

    def with_fetch(fetch)
      outer = Thread.current[@fetch_slot]
      Thread.current[@fetch_slot] = fetch
      yield fetch
    ensure
      Thread.current[@fetch_slot] = outer
    end

    # A key has no lease yet if Rails turned down what was read, or did not ask the sidecar.
    def loading(fetch, name, options, &block)
      key = normalize_key(name, merged_options(options))
      fetch.leases[key] = lease unless fetch.leases.key?(key)
      with_fetch(nil, &block)
    end

    def lease = failsafe(:lease) { @sidecar.call("FL.LEASE") }

    # For each key its bytes, or nil.
    def look(keys)
      fetch = current_fetch
      replies = @sidecar.call(fetch ? "FL.FETCH" : "FL.READ", *keys)
      Array.new(keys.size) { |place| payload_of(keys[place], replies[place], fetch) }
    rescue Unreachable, Refused => e
      report(:read_entry, e, nil)
      @sidecar.fall_through
      keys.map { |key| payload_of(key, [], fetch) }
    end

    def payload_of(key, reply, fetch)
      raise(reply.message.start_with?("STALE", "SHED") ? Shed : Refused, reply.message) if reply.is_a?(Exception)

      payload = reply if reply.is_a?(String)
      return payload unless fetch

      payload ? fetch.hits[key] = payload : fetch.leases[key] = reply&.first
      payload
    end

    # Nil if nothing is to be sent.
    def fill_command(fetch, key, payload, ttl)
      held = fetch.leases.fetch(key) { lease_if_unchanged(fetch, key) }
      return unless held

      fetch.forced ? ["FL.WRITE", key, payload, *ttl, "LEASE", held] : ["FL.FILL", key, payload, held, *ttl]
    end

    # For +race_condition_ttl+ Rails writes an expired value back before it loads. It may have been invalidated since.
    def lease_if_unchanged(fetch, key)
      held = lease
      held if with_fetch(nil) { look([key]) } == [fetch.hits.fetch(key, false)]
    end
  end
end
