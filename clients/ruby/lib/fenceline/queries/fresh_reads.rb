# frozen_string_literal: true

require_relative "../context"

module Fenceline
  module Queries
    # ActiveRecord's methods whose reads go to the database: those that ask for fresh rows, and those that read in
    # order to write.
    module FreshReads
      ON_RELATIONS = %i[
        create_or_find_by create_or_find_by! destroy destroy_all find_or_create_by find_or_create_by!
        find_or_initialize_by first_or_create first_or_create! first_or_initialize reload update update!
      ].freeze

      # Loading an association for the first time also calls this, without +force+.
      module Association
        def reload(*force) = force.first ? Context.caching_queries(false) { super } : super
      end

      class << self
        def install
          wrap(ActiveRecord::Base, %i[reload])
          # `save` validates in a transaction. Other uses of `valid?`, mostly for a search form, need no fresh rows.
          wrap(ActiveRecord::Validations::UniquenessValidator, %i[validate_each])
          wrap(ActiveRecord::Base.singleton_class, %i[destroy update update!])
          wrap(ActiveRecord::Relation, ON_RELATIONS)
          # EXPLAIN is given the statements that reach the database.
          wrap(ActiveRecord::Explain, %i[collecting_queries_for_explain])
          # Every form of `uncached` ends in one of these.
          wrap(ActiveRecord::ConnectionAdapters::AbstractAdapter, %i[uncached])
          wrap(ActiveRecord::ConnectionAdapters::ConnectionPool, %i[disable_query_cache])
          ActiveRecord::Associations::Association.prepend(Association)
        end

        private

        # Wraps those of the methods that this version has.
        def wrap(owner, names)
          hidden = names.select { |name| owner.private_method_defined?(name) }
          defined = hidden + names.select { |name| owner.method_defined?(name) }
          owner.prepend(Module.new do
            defined.each do |name|
              define_method(name) { |*given, &block| Context.caching_queries(false) { super(*given, &block) } }
              ruby2_keywords(name)
            end
            hidden.each { |name| private name }
          end)
        end
      end
    end
  end
end
