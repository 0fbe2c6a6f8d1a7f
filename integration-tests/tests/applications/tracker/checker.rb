# frozen_string_literal: true

require "json"

# Dates each hit by the database's history, and logs how stale it was. See driver/history.py for the method.
class Checker
  def initialize
    # A connection of ActiveRecord's, so that it decodes rows alike, but used below all that Rails or we could cache.
    settings = ActiveRecord::Base.connection_db_config.configuration_hash
    @database = ActiveRecord::Base.postgresql_connection(settings).raw_connection
    @log = File.open(ENV.fetch("HITS"), "a").tap { |file| file.sync = true }
    @last_read_at = Hash.new(0)
    @lock = Mutex.new
  end

  def check(event)
    now = Time.now.to_f
    return unless event[:result] && %i[hit miss].include?(event[:outcome])

    statement = event.values_at(:sql, :binds)
    rows = unordered(event[:result].rows)
    @lock.synchronize do
      next @last_read_at[[statement, rows].hash] = now if event[:outcome] == :miss
      next @log.puts("{}") if read(statement) == rows

      @log.puts(JSON.generate(stale_s: now - last_held_at(statement, rows), sql: event[:sql]))
    end
  end

  private

  def unordered(rows) = rows.map(&:inspect).sort

  def read(statement) = unordered(@database.exec_params(*statement).values)

  def read_in(snapshot, statement)
    @database.transaction do
      @database.exec("set transaction isolation level repeatable read; set transaction snapshot '#{snapshot}'")
      read(statement)
    end
  end

  # The latest moment at which the statement is known to have given these rows, or 0.
  def last_held_at(statement, rows)
    read_at = @last_read_at[[statement, rows].hash]
    snapshots = JSON.parse(File.read(ENV.fetch("SNAPSHOTS")))
    snapshots.find { |taken_at, snapshot| taken_at > read_at && read_in(snapshot, statement) == rows }&.first || read_at
  end
end
