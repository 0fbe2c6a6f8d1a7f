# frozen_string_literal: true

require_relative "clock"
require_relative "dependencies"
require_relative "query_trail"

module Fenceline
  # A miss, and what its value has been computed from so far.
  class Miss
    # The sidecar's limit on a value's dependencies, which those of other values count towards.
    MAX_INPUTS = 256

    # +lease+ is nil if no fill may follow, and +ruled+ is nil if the sidecar did not say whether a rule can produce
    # the key. +read_at+ is the earliest read that the value may hold.
    attr_reader :key, :lease, :ruled, :leased_at, :read_at
    # What the fill answered, once the value is stored.
    attr_accessor :receipt
    # True once no more inputs can come.
    attr_accessor :closed
    # Whether its loader ran a statement.
    attr_accessor :queried
    # Whether the value holds nothing that was read before the miss, so that its queries can prove it.
    attr_accessor :complete
    # Where its queries begin in its scope's trail. Nil while queries are off.
    attr_reader :mark

    def initialize(key, lease, ruled, earliest_read, mark)
      @mark = mark
      @key = key
      @lease = lease
      @ruled = ruled
      @leased_at = Clock.now
      @read_at = [@leased_at, earliest_read].min
      @inputs = { uses: {}, ends: {}, depends: {} }
    end

    # Takes one input. Its +kind+ is one of:
    #
    # uses:: a receipt
    # depends, ends:: a key
    # read:: the time of a read that is older than it seems, as from a query cache
    # session:: the session or a CSRF token was used
    # unstored:: a value that the sidecar cannot follow
    def add(kind, input = nil)
      case kind
      when :read then @read_at = [@read_at, input].min
      when :session then @used_session = true
      when :unstored then @lease = nil
      else @inputs[kind].size > MAX_INPUTS ? @lease = nil : @inputs[kind][input] = true
      end
    end

    def used_session? = @used_session

    def inputs? = @inputs.any? { |_, found| found.any? }

    def earlier? = @read_at < @leased_at

    def storable? = !@lease.nil? && @read_at.finite? && @inputs.all? { |_, found| found.size <= MAX_INPUTS }

    def dependencies = @inputs[:depends].keys

    # The options of its fill, from DEPENDS on.
    def words
      reads = query_reads
      lists = { "USES" => @inputs[:uses].keys + reads.receipts, "ENDS" => @inputs[:ends].keys - dependencies,
                "TAGS" => reads.tags }
      [*Dependencies.words(dependencies.sort),
       *(["EARLIER", ((@leased_at - @read_at) * 1000).ceil] if earlier?),
       *lists.flat_map { |word, list| list.empty? ? [] : [word, list.size, *list] },
       *("COMPLETE" if proved?(reads))]
    end

    private

    # A hit whose receipt is left out dates the value instead.
    def query_reads
      return QueryTrail::Reads.new([], [], false) unless @mark

      @mark.trail.since(@mark, QueryTrail::MAX_ITEMS - @inputs[:uses].size).tap do |reads|
        add(:read, @leased_at - reads.lost_age_s)
      end
    end

    # A value that read nothing that can be seen may have read something that cannot.
    def proved?(reads) = complete && reads.whole && [reads.tags, reads.receipts, @inputs[:uses]].any?(&:any?)
  end
end
