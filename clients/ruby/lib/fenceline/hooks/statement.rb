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
        /\A(?:savepoint|release)\b/ => :savepoint,
        /\A(?:set|reset)\b/ => :setting,
        /\Ashow\b/ => :show,
        /\A(?:insert|update|delete)\b/ => :write
      }.freeze
      QUERY = /\A[\s(]*(?:select|with|values|table)\b/
      LOCK = /\bfor\s+(?:no\s+key\s+|key\s+)?(?:update|share)\b|\block\s+in\s+share\b/
      CHANGE = /\b(?:insert|update|delete|merge|into|next\s+value)\b/
      CALL = /\b(\w++)\s*+\(|"\(/
      # The keywords, types and functions without side effects that a parenthesis may follow. Django's adapter has the
      # same list.
      HARMLESS = %w[
        abs against age all and any array array_agg array_length array_to_string as ascii avg between bit_and bit_or
        bool_and bool_or by cardinality case cast ceil ceiling char char_length chr coalesce concat concat_ws convert
        convert_tz count cume_dist current_setting current_timestamp date date_format date_part date_trunc datetime day
        dayofweek decimal dense_rank distinct else except exists exp extract filter first_value floor format from
        generate_series greatest group group_concat having hour if ifnull ilike in index initcap instr intersect
        interval is join lag last_value lateral lead least left length like limit ln log lower lpad ltrim match
        materialized max md5 min minute mod month not now nth_value ntile nullif numeric offset on or over percent_rank
        phraseto_tsquery plainto_tsquery position pow power quarter rand random rank regexp_like repeat replace reverse
        right round row row_number rpad rtrim second select setweight sign similarity some sqrt statement_timestamp
        stddev_pop stddev_samp strftime string_agg strpos substr substring sum then time timestamp timestampdiff
        timezone to_char to_json to_jsonb to_tsquery to_tsvector trim trunc ts_headline ts_rank ts_rank_cd unaccent
        union unnest upper using values var_pop var_samp varchar version websearch_to_tsquery week weekday when where
        word_similarity year zone
      ].to_set.freeze
      HARMLESS_PREFIXES = %w[json_ jsonb_ st_].freeze
      # These two search the strings too.
      ANY_LOCK = /\block\b|_lock|#{LOCK.source}/i
      HIDING = /\btemporary\b|\block\b.*\btables?\b/im

      # The texts that were lately found to be one plain read, which most statements are.
      READS = Hash.new(false)
      @remembered = {}

      class << self
        # A list with one of these for each statement in the text: :read, :write (a plain one), :doubt (a query that
        # locks, or calls an unknown function), :begin, :commit, :rollback, :undo (a rollback that leaves a transaction
        # open), :savepoint, :setting, :show and :other.
        def kinds(sql)
          return ONE_READ if READS[sql]

          @remembered[sql] || remember(sql, classify(sql))
        end

        def read?(sql) = kinds(sql) == ONE_READ

        # Whether a statement that is no plain read or write may take a lock.
        def locks?(sql) = sql.b.match?(ANY_LOCK)

        # Whether it may make a temporary table or lock tables, which no check of a MySQL connection would show.
        def hides_tables?(sql) = sql.b.match?(HIDING)

        private

        def remember(sql, kinds)
          table = kinds == ONE_READ ? READS : @remembered
          table.clear if table.size >= MAX_REMEMBERED
          table[sql] = kinds if sql.bytesize <= MAX_REMEMBERED_BYTES
          kinds
        end

        def classify(sql)
          text = sql.b
          return [:write] if text.match?(/\A\s*(?:insert|update|delete)\b/i) && !text.include?(";")
          return [ambiguous_kind(text.downcase)] if text.match?(AMBIGUOUS)

          bare = text.gsub(OPAQUE) { |part| part.start_with?("-", "/") ? " " : '"' }
          bare.downcase.split(";").map(&:strip).reject(&:empty?).map { |statement| kind(statement) }
        end

        # Searches the strings too.
        def ambiguous_kind(text) = text.match?(QUERY) && !text.include?(";") ? query_kind(text) : :other

        def kind(text)
          return query_kind(text) if text.match?(QUERY)

          CONTROL.find { |pattern, _| text.match?(pattern) }&.last || :other
        end

        def query_kind(text)
          return :other if text.gsub(LOCK, "").match?(CHANGE)

          text.match?(LOCK) || text.scan(CALL).any? { |(name)| !harmless?(name) } ? :doubt : :read
        end

        def harmless?(name) = HARMLESS.include?(name) || name&.start_with?(*HARMLESS_PREFIXES)
      end
    end
  end
end
