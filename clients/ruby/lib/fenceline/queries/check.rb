# frozen_string_literal: true

require "openssl"
require_relative "../clock"
require_relative "../notices"
require_relative "../table_set"
require_relative "results"

module Fenceline
  module Queries
    # A connection's proof that it leads to a source and is not far behind it.
    class Check
      UNANSWERED_WAIT_S = 0.5
      REFUSED_WAIT_S = 5
      FAILED_WAIT_S = 30
      NO_SOURCE = "the sidecar knows no source of this kind that tracks tables. Run `fenceline init --queries`."
      NO_AUTOCOMMIT = "a connection has autocommit = 0, so it is always in a transaction. Leave that at its default."
      # A result from a replica must not answer for the primary, where it could lack the user's own write.
      PLACE = %i[host port socket].freeze

      class << self
        # A Check, or the seconds to wait before the next try. The statements go straight to the driver, so no log,
        # count or scope sees them. Never call it in a transaction, which a failed statement would abort.
        def run(link, adapter, driver, raw)
          return UNANSWERED_WAIT_S unless (texts = link.checks(driver.dialect))
          return refuse(:no_source, NO_SOURCE) if texts.empty?

          reply, sent_at, wait_s = ask(link, driver, raw, texts)
          return UNANSWERED_WAIT_S unless reply

          status, *fields = reply
          return refuse(*fields.first(2), wait_s) unless status == "ok"

          context, valid_ms, link.max_lag_ms, _is_read_committed, is_autocommit = fields
          return refuse(:autocommit, NO_AUTOCOMMIT) unless is_autocommit == 1

          new(context, sent_at + (valid_ms / 1000.0), adapter, driver, raw)
        end

        def timezone(adapter)
          ActiveRecord::VERSION::MAJOR < 7 ? ActiveRecord::Base.default_timezone : adapter.default_timezone
        end

        private

        # The sidecar's last reply, the time before it was asked, and the wait if it is a refusal.
        def ask(link, driver, raw, texts)
          answer = nil
          texts.each do |text|
            next unless (row = row_of(driver, raw, text))

            sent_at = Clock.now
            answer = [link.call("FL.CHECK", driver.dialect, row), sent_at, REFUSED_WAIT_S]
            break if answer.first&.first == "ok"
          end
          answer || [link.call("FL.CHECK", driver.dialect, ""), nil, FAILED_WAIT_S]
        end

        def row_of(driver, raw, text)
          driver.text(raw, text.dup.force_encoding(Encoding::UTF_8))
        rescue driver.error
          nil
        end

        def refuse(reason, message, wait_s = REFUSED_WAIT_S)
          Notices.once(reason, message)
          wait_s
        end
      end

      # +context+ stands for the source and the connection's settings.
      attr_reader :context, :session_id

      def initialize(context, valid_until, adapter, driver, raw)
        @context = context
        @valid_until = valid_until
        @adapter = adapter
        @timezone = Check.timezone(adapter)
        @session_id = driver.session_id(raw)
        @session_table = (session_store&.table_name || "sessions").split(".").last.downcase.b
        @session_tables = TableSet.of(@session_table)
        @digest = OpenSSL::Digest.new("SHA256").update(OpenSSL::Digest.digest("SHA256", describe(driver.decoding(raw))))
      end

      def valid? = Clock.now < @valid_until && Check.timezone(@adapter) == @timezone

      # Most applications have no such table, and other tables that share its bit must not lose their hits.
      def reads_sessions?(sql, tables) = tables.anybits?(@session_tables) && sql.b.downcase.include?(@session_table)

      # The key of a statement's result. Marshal's bytes say where they end, and keep each value's type.
      def key(sql, values) = "fl:q:#{@digest.dup.update(Marshal.dump(values)).update(sql).hexdigest!}"

      private

      def session_store = (ActiveRecord::SessionStore::Session if defined?(ActiveRecord::SessionStore::Session))

      # Everything but the statement that decides a result.
      def describe(decoding)
        local_time = [ENV.fetch("TZ", nil), *[1, 7].map { |month| Time.local(2020, month).strftime("%z%Z") }]
        ["rails", Results::FORMAT, ActiveRecord::VERSION::STRING, decoding, Encoding.default_internal&.name, @timezone,
         local_time, @adapter.instance_variable_get(:@config).values_at(*PLACE), @context.unpack1("H*")].inspect
      end
    end
  end
end
