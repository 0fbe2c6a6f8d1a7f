# frozen_string_literal: true

require "forwardable"
require_relative "changes"
require_relative "clock"
require_relative "context"
require_relative "miss"
require_relative "open_misses"
require_relative "own_writes"
require_relative "query_link"
require_relative "query_scope"
require_relative "transactions"
require_relative "written_tables"

module Fenceline
  # What one request or job has read and written.
  #
  # Outside any, each thread has an endless scope. That one forgets its earlier reads, or it would soon fill nothing.
  class Scope
    extend Forwardable

    # As +since+, it hides every value that comes from the database.
    END_OF_TIME_MS = (2**63) - 1
    # How long a thread keeps a scope that has ended, and how long an endless scope remembers a rollback.
    LINGER_S = 60
    MAX_STATE_KEYS = 1024

    class << self
      # It runs for every statement, so the usual case comes first.
      def current
        scope = Context.current.scope
        scope && !scope.closed_at ? scope : entered || endless
      end

      # The request or job, if there is one.
      def entered
        scope = Context.current.scope
        scope = scope.outer until scope.nil? || scope.live?
        scope
      end

      # Opens a scope in this fiber. It begins with the writes of the code around it.
      def open
        new(entered, current).tap { |scope| Context.current = Context.current.in_scope(scope) }
      end

      private

      def endless
        Thread.current.thread_variable_get(:fenceline_scope) ||
          Thread.current.thread_variable_set(:fenceline_scope, new(nil, nil, endless: true))
      end
    end

    attr_reader :closed_at, :outer, :open_misses, :statements, :queries, :endless
    alias endless? endless
    # :safe or :unsafe, by its method, if the scope is a request.
    attr_accessor :request
    # Known once the application has asked for it.
    attr_accessor :session_id

    def_delegators :@writes, :accept, :note_position, :note_cache_write, :outgoing_token, :outgoing_tokens

    def initialize(outer, around, endless: false)
      @outer = outer
      @endless = endless
      @fiber = Fiber.current
      @writes = OwnWrites.new(around&.token, around&.written || WrittenTables::NONE)
      @queries = QueryScope.new(endless ? LINGER_S : Float::INFINITY)
      @open_misses = OpenMisses.new
      @first_read = Float::INFINITY
      @statements = 0
      @state_reads = {}
      @declared = []
    end

    def token = @writes.token

    def written = @writes.written

    def opened_here? = @fiber.equal?(Fiber.current)

    # A thread that outlasts the request may still hold its rows.
    def live? = @closed_at.nil? || (!opened_here? && Clock.now < @closed_at + LINGER_S)

    def close
      @closed_at = Clock.now
      Context.current = Context.current.in_scope(outer) if Context.current.scope.equal?(self)
    end

    # Call it before the statement is sent.
    def note_statement
      note_read(Clock.now) if (@statements += 1) == 1
    end

    def note_read(time)
      @first_read = time if time < @first_read && !@endless
    end

    def note_query_hit(receipt, asked_at, age_s)
      @statements += 1
      note_read(asked_at - age_s)
      collecting? ? add_query(receipt, age_s) : @queries.trail.add(nil, age_s)
    end

    def note_commit(changes = Changes::ALL)
      @queries.note_commit(changes)
      @writes.note_commit(changes)
    end

    def note_rollback
      @rolled_back_at = Clock.now
      add_input(:unstored)
    end

    def earliest_read = Transactions.of(self).map(&:began_at).push(@first_read).min

    # Whether the scope is known to hold nothing from the database.
    def unread? = !@endless && earliest_read.infinite? && (outer.nil? || outer.unread?)

    def dirty? = Transactions.of(self).any?(&:dirty?)

    # False if the scope may hold values that were never committed.
    def may_fill? = !dirty? && (@rolled_back_at.nil? || (@endless && Clock.now > @rolled_back_at + LINGER_S))

    # What a read must show: a time in ms or 0, and a position or nil.
    def conditions
      held = token
      [dirty? ? END_OF_TIME_MS : held&.commit_ms || 0, held&.position]
    end

    # Whether its reads have no conditions, and so may come from shared memory.
    def unconditional? = token.nil? && !dirty?

    # The misses whose loaders are running around the caller.
    def loads = Context.current.loads.reject(&:closed)

    # Whether any fill may use what is read now.
    def collecting? = open_misses.any? || !Context.current.loads.all?(&:closed)

    def new_miss(key, lease, ruled = nil)
      Miss.new(key, (lease if may_fill?), ruled, earliest_read, (@queries.trail.mark if QueryLink.current))
    end

    # With +complete+ the caller says that the loader itself reads all that it needs.
    def loading(miss, complete: false, &loader)
      miss.complete = complete || unread?
      Context.with(Context.current.in_load(miss), &loader)
    ensure
      miss.closed = true
    end

    # Call it when the value is ready.
    def may_store?(miss) = miss.storable? && may_fill? && (!miss.used_session? || names_session?(miss.key))

    # Gives an input, as Miss#add takes it, to every fill that may use it.
    def add_input(kind, input = nil, turn = nil)
      Context.current.loads.each { |miss| miss.add(kind, input) unless miss.closed }
      open_misses.add(kind, input, turn)
    end

    # Gives a statement, as QueryTrail#add takes it, to every fill that may use it.
    def add_query(entry, age_s = nil)
      [@queries.trail, *loads.filter_map { |miss| miss.mark&.trail }].uniq.each { |trail| trail.add(entry, age_s) }
    end

    def note_hit(key, hit)
      add_input(:session) if names_session?(key)
      return note_state_read(key) unless hit.receipt

      note_read(hit.read_at)
      add_input(:uses, hit.receipt)
    end

    # Passes the outcome of a load on to the fills around it. "OK" is for a value that never changes.
    def note_loaded(miss, turn = nil)
      note_read(miss.read_at) if miss.earlier?
      add_input(miss.receipt ? :uses : :unstored, miss.receipt, turn) unless miss.receipt == "OK"
    end

    # Whether a write of the key completes a read-modify-write of the application's own state.
    def modifies_state?(key) = @state_reads.delete(key) == @statements

    # Keys that are declared inside a fill end later fragments only while that fill is open.
    def depends_on(keys)
      keys.each { |key| add_input(:depends, key) }
      return if @endless

      holder = [loads.last, open_misses.innermost_fragment].compact.max_by(&:leased_at)
      held = @declared.reject { |_, miss| miss&.closed }
      @declared = held.size > MAX_STATE_KEYS ? held : held | keys.product([holder])
    end

    def declared_keys = @declared.filter_map { |key, holder| key unless holder&.closed }

    private

    def names_session?(key) = session_id && key.include?(session_id)

    def note_state_read(key)
      open_misses.discard(key)
      @state_reads.shift if @state_reads.size >= MAX_STATE_KEYS
      @state_reads[key] = @statements
    end
  end
end
