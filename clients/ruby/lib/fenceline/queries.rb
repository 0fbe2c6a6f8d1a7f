# frozen_string_literal: true

require "active_support/lazy_load_hooks"
require_relative "hooks"
require_relative "notices"
require_relative "queries/adapter"
require_relative "queries/fresh_reads"
require_relative "queries/observer"
require_relative "queries/select"
require_relative "query_link"
require_relative "table_set"

module Fenceline
  # Caches ActiveRecord's SELECTs.
  module Queries
    # The hooks rest on details of ActiveRecord, so any other version caches nothing.
    TESTED_VERSIONS = %w[6.1 7.2].freeze

    # What <tt>config.fenceline</tt> takes. A setting acts at once, so it can be made at any point of the boot.
    class Settings
      attr_reader :queries, :exclude_tables

      def initialize
        @queries = false
        @exclude_tables = [].freeze
      end

      def queries=(value)
        unless [true, false, nil].include?(value)
          raise ArgumentError, "config.fenceline.queries must be true or false, not #{value.inspect}"
        end

        @queries = value || false
        settings = self
        ActiveSupport.on_load(:active_record) { Queries.switch(settings.queries) }
      end

      def exclude_tables=(names)
        unless names.is_a?(Array) && names.all? { |name| name in String | Symbol } && names.all?(/\A[^"`]*[^"`.]\z/)
          raise ArgumentError, "config.fenceline.exclude_tables must be a list of table names without quotes, " \
                               "such as [\"audits\"], not #{names.inspect}"
        end

        @exclude_tables = names.dup.freeze
        Select.excluded = names.map { |name| TableSet.of(name) }.reduce(TableSet::NONE, :|)
      end
    end

    class << self
      def switch(on)
        version = ActiveRecord::VERSION::STRING
        if on && !TESTED_VERSIONS.include?(version[/\A\d+\.\d+/])
          message = "this gem is tested with ActiveRecord #{TESTED_VERSIONS.join(" and ")}, not #{version}. " \
                    "Look for a later gem, or remove config.fenceline.queries."
          return after_boot { Notices.once(:version, message) }
        end

        install if on
        QueryLink.current = on ? QueryLink.current || QueryLink.new : nil
      end

      private

      # Until then there may be no logger.
      def after_boot(&block) = defined?(Rails::Railtie) ? ActiveSupport.on_load(:after_initialize, &block) : yield

      def install
        return if @installed

        @installed = true
        Adapter.install
        FreshReads.install
        ActiveSupport::Notifications.subscribe("sql.active_record", Observer)
      end
    end
  end
end
