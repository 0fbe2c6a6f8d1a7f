# frozen_string_literal: true

require_relative "../changes"
require_relative "../hooks/statement"
require_relative "../query_link"
require_relative "../query_trail"
require_relative "../scope"
require_relative "parameters"

module Fenceline
  module Queries
    # Subscribes to <tt>sql.active_record</tt> for the query cache. It gives open misses the tags of each statement, and
    # notes locks and whatever may change a connection's settings.
    module Observer
      # These say nothing about rows.
      NEUTRAL = %i[begin commit savepoint].freeze
      UNSETTLING = %i[doubt setting other].freeze
      # ActiveRecord also gives the name SCHEMA to SET search_path, and to the statements after a reconnect.
      CATALOG_READ = /\A\s*(?:select|show)\b(?!.*set_config)/im
      PARSER_SETTING = /\b(?:use|names|reset)\b|zone|style|sql_mode|collation|character|set_config/i

      # A statement whose tags are asked for only if a fill needs them. +words+ are the arguments of FL.TAGS.
      Untagged = Struct.new(:words) do
        def tags
          @reply ||= QueryLink.current&.call("FL.TAGS", *words) || []
          @reply.drop(1) if @reply.first == "ok"
        end
      end

      class << self
        def start(_name, _id, payload)
          return if payload[:name] == "SCHEMA" || !QueryLink.current

          scope = Scope.current
          return scope.queries.trail.add(nil) unless scope.collecting?

          sql = payload[:sql].to_s
          scope.add_query(entry_for(payload, sql)) unless (Hooks::Statement.kinds(sql) - NEUTRAL).empty?
        end

        def finish(_name, _id, payload)
          return if payload[:cached] || !(adapter = payload[:connection])

          sql = payload[:sql].to_s
          if payload[:name] == "SCHEMA"
            adapter.fenceline_connection.note_unknown_statement(sql) unless sql.b.match?(CATALOG_READ)
          else
            Scope.current.add_query(nil) if payload.key?(:exception)
            note_effect(adapter, sql, Hooks::Statement.kinds(sql)) unless Hooks::Statement::READS[sql]
          end
        end

        # For an asynchronous query, when its result is taken.
        def publish_event(event)
          Scope.current.add_query(nil)
          finish(nil, nil, event.payload)
        end

        private

        # A function in a safe request does not count as a commit, but may have written all the same.
        def note_effect(adapter, sql, kinds)
          return if (kinds & UNSETTLING).empty?

          adapter.fenceline_connection.note_unknown_statement(sql)
          adapter.fenceline_connection.distrust_prepared if sql.b.match?(PARSER_SETTING)
          scope = Scope.current
          if Hooks::Statement.locks?(sql) then scope.queries.bar(Changes::ALL)
          elsif kinds.include?(:doubt) && scope.request == :safe then scope.queries.bar(Changes.of(adapter, sql))
          end
        end

        # Nil if the statement cannot give tags.
        def entry_for(payload, sql)
          return unless (connection = payload[:connection]&.fenceline_connection)

          judged, tags = connection.judged
          return tags && QueryTrail::Tagged.new(tags) if judged && sql.b.include?(judged.b)
          return unless sql.bytesize <= QueryLink::MAX_STATEMENT_BYTES && Parameters.plain?(sql)

          check = connection.check_for(sql)
          words = check && parameters(payload[:type_casted_binds])
          words && untagged([check.context, sql.b, *words])
        end

        def parameters(values)
          Parameters.words((values.respond_to?(:call) ? values.call : values) || [])
        rescue RangeError, TypeError
          nil
        end

        # A long statement is not kept.
        def untagged(words)
          entry = Untagged.new(words)
          words.sum(&:bytesize) > QueryLink::MAX_REMEMBERED_BYTES ? QueryTrail::Tagged.new(entry.tags) : entry
        end
      end
    end
  end
end
