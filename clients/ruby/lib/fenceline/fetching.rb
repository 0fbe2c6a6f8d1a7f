# frozen_string_literal: true

require_relative "dependencies"
require_relative "errors"

module Fenceline
  # Turns the writes at the end of ActiveSupport's +fetch+ and +fetch_multi+ into fills. While either method runs, its
  # fiber has a Fetch, which carries each key's lease from the read to the write. The caller's block runs without the
  # Fetch, so a write in the block stays a write.
  module Fetching
    # +leases+, +hits+ and +dependencies+ are hashes by key: of the lease (nil if no fill may follow), of the bytes that
    # were read, and of the keys that the caller's +depends_on+ option gave for the block's value.
    Fetch = Struct.new(:leases, :hits, :forced, :depends_on, :dependencies)

    # +depends_on+ has the keys of the rows that the block reads, or is called with its value and returns them.
    def fetch(name, options = nil)
      return super unless block_given?

      with_fetch(new_fetch(options)) do |fetch|
        super(name, options) { |*given| loading(fetch, name, options) { yield(*given) } }
      end
    end

    # Here a callable +depends_on+ is given the name and then the value.
    def fetch_multi(*names)
      return super unless block_given?

      options = names.last if names.last.is_a?(Hash)
      with_fetch(new_fetch(options)) do |fetch|
        super(*names) { |name| loading(fetch, name, options, name) { yield name } }
      end
    end

    private

    # Most fetches hit, so +hits+ and +dependencies+ are allocated only if an option needs them.
    def new_fetch(given)
      given = given ? options.merge(given) : options
      Fetch.new({}, given[:race_condition_ttl] && {}, given[:force], given[:depends_on], given[:depends_on] && {})
    end

    def current_fetch = Thread.current[@fetch_slot]

    def with_fetch(fetch)
      outer = Thread.current[@fetch_slot]
      Thread.current[@fetch_slot] = fetch
      yield fetch
    ensure
      Thread.current[@fetch_slot] = outer
    end

    # A key has no lease yet if Rails rejected the cached entry, or did not ask the sidecar.
    def loading(fetch, name, options, *arguments)
      key = normalize_key(name, merged_options(options))
      remove(fetch, key) if fetch.forced && fetch.depends_on
      fetch.leases[key] = lease unless fetch.leases.key?(key)
      with_fetch(nil) { yield.tap { |value| note_dependencies(fetch, key, *arguments, value) } }
    end

    # A forced fetch with dependencies must be a fill, which would leave other pods' copies. So the key is removed
    # first, which also voids its lease.
    def remove(fetch, key)
      failsafe(:delete_entry) { @sidecar.call("FL.REMOVE", key) }
      fetch.leases.delete(key)
    end

    def note_dependencies(fetch, key, *arguments)
      return unless (given = fetch.depends_on)

      fetch.dependencies[key] = Dependencies.keys(given.respond_to?(:call) ? given.call(*arguments) : given)
    end

    def refuse_dependencies(options)
      return unless options[:depends_on]

      raise ArgumentError, "a write has no lease, so it cannot take `depends_on`; use `fetch` with a block"
    end

    def lease = failsafe(:lease) { @sidecar.call("FL.LEASE") }

    # For each key its bytes, or nil for a miss.
    def read_payloads(keys)
      fetch = current_fetch
      replies = @sidecar.call(fetch ? "FL.FETCH" : "FL.READ", *keys)
      return replies if !fetch&.hits && replies.all?(String)

      Array.new(keys.size) { |index| payload_of(keys[index], replies[index], fetch) }
    rescue Unreachable, Refused => e
      report(:read_entry, e, nil)
      @sidecar.fall_through
      keys.map { |key| payload_of(key, [], fetch) }
    end

    def payload_of(key, reply, fetch)
      raise(reply.message.start_with?("STALE", "SHED") ? Shed : Refused, reply.message) if reply.is_a?(Exception)

      payload = reply if reply.is_a?(String)
      note_read(fetch, key, payload, reply) if fetch
      payload
    end

    def note_read(fetch, key, payload, reply)
      payload ? fetch.hits&.store(key, payload) : fetch.leases[key] = reply&.first
    end

    # The command that stores a fetch's value, or nil if it must not be stored.
    def fill_command(fetch, key, payload, ttl)
      return dependent_fill_command(fetch, key, payload, ttl) if fetch.depends_on

      held = fetch.leases.fetch(key) { lease_if_unchanged(fetch, key) }
      return unless held

      fetch.forced ? ["FL.WRITE", key, payload, *ttl, "LEASE", held] : ["FL.FILL", key, payload, held, *ttl]
    end

    # An expired value that Rails writes back for +race_condition_ttl+ is not sent. Its dependencies may differ from
    # the new value's, and only the sidecar knows them.
    def dependent_fill_command(fetch, key, payload, ttl)
      held = fetch.leases[key]
      keys = fetch.dependencies[key]
      ["FL.FILL", key, payload, held, *ttl, *Dependencies.words(keys)] if held && keys
    end

    # For +race_condition_ttl+ Rails writes an expired value back before it loads. That value may have been invalidated
    # since it was read, so it gets a lease only if the sidecar still has it.
    def lease_if_unchanged(fetch, key)
      held = lease
      held if with_fetch(nil) { read_payloads([key]) } == [fetch.hits&.[](key) || false]
    end
  end
end
