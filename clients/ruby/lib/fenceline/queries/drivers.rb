# frozen_string_literal: true

module Fenceline
  module Queries
    # What differs between the databases' drivers. Each method takes the driver's own connection.
    module Drivers
      # The pg gem.
      module Postgres
        # Tells a Connection which of the database's types each of a result's column types stands for.
        module Types
          private

          def get_oid_type(oid, modifier, column, sql_type = "")
            type = super
            @fenceline_connection&.types_seen&.add(type, oid, modifier)
            type
          end
        end

        class << self
          def dialect = "postgres"

          def error = PG::Error

          def install(adapter) = adapter.class.prepend(Types)

          # This also sees a transaction that was begun around ActiveRecord.
          def idle?(raw) = !raw.finished? && raw.transaction_status == PG::PQTRANS_IDLE

          def session_id(raw) = raw.backend_pid

          def text(raw, sql) = raw.async_exec(sql) { |result| result.values.dig(0, 0) }

          def decoding(raw)
            map = raw.type_map_for_results
            coders = map.respond_to?(:coders) ? map.coders.map { |coder| [coder.oid, coder.class.name].inspect } : []
            [PG::VERSION, raw.internal_encoding&.name, map.class.name, coders.sort]
          end
        end
      end

      # The mysql2 gem.
      module Mysql
        DECODING = %i[application_timezone cast cast_booleans symbolize_keys].freeze

        class << self
          def dialect = "mysql"

          def error = Mysql2::Error

          def install(_adapter) = nil

          def idle?(raw) = !raw.closed?

          # With its +reconnect+ option the driver starts another session unseen.
          def session_id(raw) = raw.thread_id

          def text(raw, sql) = raw.query(sql, as: :array).first&.first

          def decoding(raw) = [Mysql2::VERSION, raw.encoding.name, raw.query_options.values_at(*DECODING)]
        end
      end

      BY_ADAPTER = {
        "ActiveRecord::ConnectionAdapters::PostgreSQLAdapter" => Postgres,
        "ActiveRecord::ConnectionAdapters::Mysql2Adapter" => Mysql
      }.freeze
    end
  end
end
