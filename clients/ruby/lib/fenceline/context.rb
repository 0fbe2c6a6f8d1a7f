# frozen_string_literal: true

require "fiber" unless Fiber.respond_to?(:current)

module Fenceline
  # The scope that code runs in, and the misses whose loaders are running around it, outermost first. New threads and
  # fibers start with their creator's.
  class Context
    attr_reader :scope, :loads
    # True or false inside a block that says whether queries use the cache, and otherwise nil.
    attr_reader :caches_queries

    def initialize(scope, loads, caches_queries)
      @scope = scope
      @loads = loads
      @caches_queries = caches_queries
    end

    EMPTY = new(nil, [].freeze, nil)

    def in_scope(other) = Context.new(other, loads, caches_queries)

    def in_load(miss) = Context.new(scope, [*loads.reject(&:closed), miss], caches_queries)

    def self.caching_queries(wanted, &block) = with(new(current.scope, current.loads, wanted), &block)

    def self.with(context)
      outer = current
      self.current = context
      yield
    ensure
      self.current = outer
    end

    # Wraps a block, so that it has today's context wherever it is called.
    def self.carry(block)
      context = current
      block && proc { |*arguments| with(context) { block.call(*arguments) } }.ruby2_keywords
    end

    if Fiber.respond_to?(:[])
      def self.current = Fiber[:fenceline_context] || EMPTY

      def self.current=(context)
        Fiber[:fenceline_context] = context
      end
    else
      # An Enumerator's fiber is not made by Fiber.new, so it takes the context that its thread set last.
      def self.current
        Thread.current[:fenceline_context] || Thread.current.thread_variable_get(:fenceline_context) || EMPTY
      end

      def self.current=(context)
        Thread.current[:fenceline_context] = Thread.current.thread_variable_set(:fenceline_context, context)
      end

      # Before Ruby 3.2, threads and fibers inherit no storage.
      module Inheriting
        ruby2_keywords def initialize(*arguments, &block) = super(*arguments, &Context.carry(block))
      end

      # These two do not call +initialize+.
      module Starting
        ruby2_keywords def start(*arguments, &block) = super(*arguments, &Context.carry(block))
        ruby2_keywords def fork(*arguments, &block) = super(*arguments, &Context.carry(block))
      end

      [Thread, Fiber].each { |kind| kind.prepend(Inheriting) }
      Thread.singleton_class.prepend(Starting)
    end
  end
end
