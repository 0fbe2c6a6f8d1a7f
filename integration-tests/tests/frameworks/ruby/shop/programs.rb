# frozen_string_literal: true

# Seeded random programs of the cache's idioms, in two pods, beside a writer in SQL.
#
# A value is a list of [row, stock] pairs. A stock only grows, and one that is rolled back is negative. So the
# database's history tells whether a value was committed, and since when it has been out of date.
#
# With QUERIES the query cache is on. A process reads queries through one sidecar, so the programs keep to that pod.
require_relative "application"

QUERIES = ENV.key?("QUERIES")
Shop.config.fenceline.queries = QUERIES
STORES = (QUERIES ? [Fenceline::Sidecar.default_socket] : World::SOCKETS).map do |socket|
  ActiveSupport::Cache.lookup_store(:fenceline_store, socket: socket, namespace: "shop")
end

# A few requests on three rows of its own. The third never changes.
class Program
  STEPS = (%i[load_early change change read read read read transaction commit] + (QUERIES ? %i[query] * 3 : [])).freeze
  # No rule knows the last two. Their queries give their dependencies.
  KINDS = (%w[item item outer page] + (QUERIES ? %w[tagged marked] : [])).freeze
  QUIET = QUERIES ? "marked" : "quiet"
  IDIOMS = %i[fetch fetch_multi read_then_write read_multi_then_write_multi in_thread].freeze

  def initialize(seed, first_row)
    @seed = seed
    @random = Random.new(seed)
    @rows = [*first_row..first_row + 2]
    # For each row, when each stock was known to be replaced.
    @replaced_at = Hash.new { |rows, row| rows[row] = {} }
    @log = []
  end

  def run
    writer = Thread.new(@random.rand) { |delay| sleep(delay) && commit_in_sql(@rows[1]) }
    3.times { request(pick(STORES)) { 5.times { step(pick(STEPS)) } } }
    writer.join
  end

  # Once every change has arrived, whatever is cached is current.
  def check_current
    STORES.product(keys) do |store, key|
      value = request(store) { store.read(key) }
      verify(value.nil? || value.all? { |row, stock| stock == stock_in_sql(row) }, "#{key} is stale: #{value}")
    end
    @rows.each { |row| verify(request(STORES.first) { Item.stock(row) } == stock_in_sql(row), "row #{row} is stale") }
  end

  def fill_quiet = request(STORES.first) { @quiet = fetch([QUIET, @rows.last]) }

  def check_quiet = verify(STORES.first.read([QUIET, @rows.last]) == @quiet, "a covered value is gone")

  private

  def pick(list) = list.sample(random: @random)

  def keys = KINDS.uniq.product(@rows.first(2))

  def verify(holds, fault) = holds || raise("seed #{@seed}: #{fault}\n#{@log.join("\n")}")

  def stock_in_sql(row) = World.sql("select stock from item where id = #{row}").first.to_i

  def request(store, &block)
    @store = store
    @loaded = {}
    @own = {}
    @uncommitted = []
    @log << "request in pod #{STORES.index(store)}"
    Shop.executor.wrap { Fenceline.cached_queries { store.with_local_cache(&block) } }
  end

  def step(name)
    row = pick(@rows.first(2))
    @log << "#{name} #{row}"
    send(name, row)
  end

  def load_early(row) = @loaded[row] = Item.stock(row)

  def change(row) = @writing || replacing(row) { World.change(row) }

  def commit_in_sql(row) = replacing(row) { World.sql("update item set stock = stock + 1 where id = #{row}") }

  def replacing(row)
    old = stock_in_sql(row)
    yield
    @replaced_at[row][old] ||= World.now
    old
  end

  def commit(row)
    return if @writing

    @own[row] = replacing(row) { Item.restock(row) } + 1
    verify(load_early(row) >= @own[row], "row #{row} lacks this request's write")
  end

  # The program keeps what it loaded before the rollback, as it would keep a model.
  def transaction(row)
    outer = @writing
    Item.transaction(requires_new: true) do
      @writing = Item.where(id: row).update_all(stock: -1)
      @uncommitted << row
      load_early(row) if pick([true, false])
      2.times { step(pick(%i[load_early read read transaction])) } if @uncommitted.size < 3
      raise ActiveRecord::Rollback
    end
  ensure
    @writing = outer
  end

  def read(row)
    key = [pick(KINDS), row]
    verify_read(key) { cached(key) }
  end

  def query(row)
    rows = pick([[row], @rows])
    verify_read(["query", rows]) { Item.where(id: rows).pluck(:id, :stock) }
  end

  def verify_read(key)
    began = World.now
    yield.each do |id, stock|
      next verify(@uncommitted.include?(id), "#{key} was never committed") if stock.negative?

      verify(began - @replaced_at[id].fetch(stock, began) < World::MAX_LAG_S, "#{key} is past the bound")
      verify(stock >= @own.fetch(id, 0), "#{key} lacks this request's write") if %w[item query].include?(key.first)
    end
  end

  # Only `fetch` can name a page's own row, and a thread would have another connection than the transaction.
  def cached(key)
    idiom = if %w[item tagged].include?(key.first)
              pick(@writing ? IDIOMS - [:in_thread] : IDIOMS)
            else
              :fetch
            end
    @log << "  #{idiom} #{key}"
    send(idiom, key)
  end

  def compute((kind, row))
    value = case kind
            when "item" then [[row, @loaded.fetch(row) { Item.stock(row) }]]
            when "tagged", "marked" then [[row, Item.stock(row)]]
            when "outer" then @rows.first(2).flat_map { |inner| cached(["item", inner]) }
            when "page" then cached(["outer", row]) + compute(["item", row])
            else cached(["item", row])
            end
    change(row) if kind != "quiet" && row != @rows.last && @random.rand < 0.15
    value
  end

  def fetch(key)
    depends_on = ["shop:item/#{key.last}"] if %w[page quiet].include?(key.first)
    @store.fetch(key, depends_on: depends_on, complete: key.first == "marked") { compute(key) }
  end

  def fetch_multi(key) = @store.fetch_multi(key, ["item", @rows.last]) { |name| compute(name) }.fetch(key)

  def read_then_write(key) = @store.read(key) || compute(key).tap { |value| @store.write(key, value) }

  def read_multi_then_write_multi(key)
    @store.read_multi(key).fetch(key) { compute(key).tap { |value| @store.write_multi({ key => value }) } }
  end

  def in_thread(key) = Thread.new { Shop.executor.wrap { fetch(key) } }.value
end

hits = 0
ActiveSupport::Notifications.subscribe("query.fenceline") { |*, event| hits += 1 if event[:outcome] == :hit }
first_seed, count, first_row = %w[SEED PROGRAMS FIRST_ROW].map { |name| Integer(ENV.fetch(name)) }
programs = Array.new(count) { |index| Program.new(first_seed + index, first_row + (3 * index)) }
World.catch_up
# Just after a sidecar's start, whatever has a tag is kept only briefly.
World.wait_until("a query proves a value") do
  key = "proved/#{rand}"
  STORES.first.fetch(key, complete: true) { Item.stock(0) }
  !QUERIES || World.pods.first.call("PTTL", "shop:#{key}") > World::MAX_LAG_S * 1000
end
programs.each(&:fill_quiet)
quiet_since = World.now
waiting = Queue.new(programs).close
Array.new(6) { Thread.new { waiting.pop&.run until waiting.empty? } }.each(&:join)
World.catch_up
programs.each(&:check_current)
sleep [quiet_since + World::MAX_LAG_S + 1 - World.now, 0].max
programs.each(&:check_quiet)
raise "no query hit" if QUERIES && hits.zero?

puts "#{count} programs, #{hits} query hits"
