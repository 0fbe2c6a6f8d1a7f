# frozen_string_literal: true

require "set"

module Fenceline
  module Hooks
    # Tells what a statement does from its text. Whatever is not understood counts as a write.
    module Statement
      MAX_REMEMBERED = 2048
      MAX_REMEMBERED_BYTES = 4096
      ONE_READ = [:read].freeze
      # Strings, quoted names and comments. MySQL runs a comment that begins with "!".
      OPAQUE = %r{'[^']*+'|"[^"]*+"|`[^`]*+`|--[^\n]*+|/\*(?!!).*?\*/}m
      # Databases disagree on where such a string ends.
      AMBIGUOUS = /\\['"]|\$\w*\$/
      CONTROL = {
        /\A(?:begin|start\s+transaction)\b/ => :begin,
        /\A(?:rollback|abort)\b.*\b(?:to|and\s+chain)\b/m => :undo,
        /\A(?:rollback|abort)\b/ => :rollback,
        /\A(?:commit|end)\b(?!.*\band\s+chain\b)/m => :commit,
        /\A(?:savepoint|release|set|reset|show)\b/ => :setting
      }.freeze
      QUERY = /\A[\s(]*(?:select|with|values|table)\b/
      LOCK = /\bfor\s+(?:no\s+key\s+|key\s+)?(?:update|share)\b|\block\s+in\s+share\b/
      CHANGE = /\b(?:insert|update|delete|merge|into)\b/
      CALL = /\b(\w++)\s*+\(|"\(/
      # Words that come before a parenthesis and change nothing.
      HARMLESS = %w[
        abs age all and any array array_agg array_length array_to_string as avg between bool_and bool_or by case cast
        ceil char char_length coalesce concat concat_ws count date date_format date_part date_trunc decimal dense_rank
        distinct else except exists extract filter first_value floor from greatest group group_concat having if ifnull
        ilike in index intersect join json_agg json_build_object json_extract jsonb_agg jsonb_build_object lag lateral
        lead least left length like limit lower materialized max min not now nullif numeric offset on or over
        plainto_tsquery position rand random rank replace right round row row_number select some string_agg substr
        substring sum then to_char to_tsquery to_tsvector trim ts_rank union unnest upper using values varchar when
        where
      ].to_set.freeze

      @remembered = {}

      class << self
        # A list with one of these for each statement in the text: :read, :write, :doubt (a query that locks, or calls
        # an unknown function), :begin, :commit, :rollback, :undo (a rollback that leaves a transaction open) and
        # :setting.
        def kinds(sql)
          return classify(sql) if sql.bytesize > MAX_REMEMBERED_BYTES

          @remembered[sql] ||= begin
            @remembered.clear if @remembered.size >= MAX_REMEMBERED
            classify(sql).then { |kinds| kinds == ONE_READ ? ONE_READ : kinds }
          end
        end

        private

        def classify(sql)
          text = sql.b
          return [:write] if text.match?(/\A\s*(?:insert|update|delete)\b/i) && !text.include?(";")
          return [ambiguous_kind(text.downcase)] if text.match?(AMBIGUOUS)

          bare = text.gsub(OPAQUE) { |part| part.start_with?("-", "/") ? " " : '"' }
          bare.downcase.split(";").map(&:strip).reject(&:empty?).map { |statement| kind(statement) }
        end

        # Searches the strings too.
        def ambiguous_kind(text) = text.match?(QUERY) && !text.include?(";") ? query_kind(text) : :write

        def kind(text)
          return query_kind(text) if text.match?(QUERY)

          CONTROL.find { |pattern, _| text.match?(pattern) }&.last || :write
        end

        def query_kind(text)
          return :write if text.gsub(LOCK, "").match?(CHANGE)

          text.match?(LOCK) || text.scan(CALL).any? { |(name)| !HARMLESS.include?(name) } ? :doubt : :read
        end
      end
    end
  end
end
