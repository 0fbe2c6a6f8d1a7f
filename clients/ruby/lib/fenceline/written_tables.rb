# frozen_string_literal: true

require_relative "changes"
require_relative "clock"
require_relative "query_link"
require_relative "table_set"

module Fenceline
  # Which tables a user has written, and when. It never changes: +add+ gives another.
  #
  # A few commits are kept apart. With one time for all, a user whose every page updates a counter would never again
  # hit on any table that they once wrote.
  class WrittenTables
    MAX_COMMITS = 4

    Commit = Struct.new(:ms, :changes) do
      # After +max_lag+ the bound itself makes every result show the commit.
      def recent?
        max_lag_ms = QueryLink.current&.max_lag_ms
        max_lag_ms.nil? || Clock.unix_ms - ms <= max_lag_ms
      end
    end

    # The latest commit comes first.
    def initialize(commits)
      @commits = commits
    end

    NONE = new([].freeze)

    def add(commit_ms, changes)
      commits = [Commit.new(commit_ms, changes), *@commits].select(&:recent?).sort_by { |commit| -commit.ms }
      WrittenTables.new(commits.size > MAX_COMMITS ? merge_closest(commits) : commits)
    end

    # The time of the latest commit that a result from these tables must show, or 0.
    def since(tables)
      @commits.each { |commit| return commit.ms if commit.recent? && commit.changes.tables.anybits?(tables) }
      0
    end

    def tables = by_time.sum(&:last)

    # Pairs of a time and the tables that were last written then.
    def by_time
      later = TableSet::NONE
      @commits.select(&:recent?).filter_map do |commit|
        tables = commit.changes.tables & ~later
        later |= tables
        [commit.ms, tables] unless tables.zero?
      end
    end

    private

    def merge_closest(commits)
      (later, earlier), at = commits.each_cons(2).with_index.min_by { |pair, _| pair.first.ms - pair.last.ms }
      commits[at, 2] = Commit.new(later.ms, later.changes | earlier.changes)
      commits
    end
  end
end
