# frozen_string_literal: true

require_relative "query_test"

# Cached values that take their dependencies from their queries.
class ValuesTest < QueryTest
  CACHE = ActiveSupport::Cache.lookup_store(:fenceline_store, namespace: "shop")
  PagesController.cache_store = CACHE
  # Far above `max_lag`, and below the namespace's `ttl`.
  PROVED_MS = 600_000

  def setup
    super
    warm
    QueryTest.commands.clear
  end

  def fresh_key = "value/#{RUN}/#{rand}"

  def fill = sent("FL.FILL").reverse.find { |command| command[1].start_with?("shop:") }

  def complete? = fill.include?("COMPLETE")

  def ttl_ms = Redis.new(path: Fenceline::Sidecar.default_socket).call("FL.PEEK", fill[1]).each_slice(2).to_h["ttl_ms"]

  # Fills a value under new keys until one lasts, and then changes its row.
  def assert_proved_and_ended
    eventually("a value is proved") do
      warm
      yield fresh_key
      complete? && ttl_ms.to_i > PROVED_MS
    end
    restock_in_sql
    eventually("the change ends it") { ttl_ms.nil? }
  end

  def assert_stored_unproved
    eventually("a value is stored") { yield(fresh_key).then { ttl_ms } }
    refute_predicate self, :complete?
    assert_operator ttl_ms.to_i, :<, PROVED_MS
  end

  def test_hit_proves_a_value
    assert_proved_and_ended { |key| get { CACHE.fetch(key) { Item.stock(id) } } }
    assert_includes fill, "USES"
  end

  def test_miss_proves_a_value_with_no_further_question
    assert_proved_and_ended { |key| get { CACHE.fetch(key) { Item.where.not(name: key).find(id).stock } } }
    assert_empty sent("FL.TAGS")
  end

  def test_statement_that_bypasses_the_cache_proves_a_value
    assert_proved_and_ended { |key| post { CACHE.fetch(key) { Item.transaction { Item.stock(id) } } } }
  end

  def test_read_then_write_is_proved
    assert_proved_and_ended { |key| get { CACHE.read(key) || CACHE.write(key, Item.stock(id)) } }
  end

  def test_query_in_a_thread_proves_a_marked_value_outside_any_scope
    read = -> { Thread.new { Store.executor.wrap { Item.stock(id) } }.value }
    assert_proved_and_ended { |key| CACHE.fetch(key, complete: true) { read.call } }
  end

  def test_marked_fragment_is_proved_by_a_row_from_rails_own_query_cache
    template = "<% cache key, complete: true do %><%= Item.stock(id) %><% end %>"
    assert_proved_and_ended do |key|
      get { |controller| Item.stock(id) && controller.render(inline: template, locals: { key: key, id: id }) }
    end
  end

  def test_value_after_an_earlier_read_is_unproved_but_has_its_tags
    assert_stored_unproved { |key| post { Note.find(id) && CACHE.fetch(key) { Item.stock(id) } } }
    assert_match(/#{Item.table_name}:id=#{id}\z/, fill[fill.index("TAGS") + 2])
  end

  def test_value_after_an_earlier_hit_is_unproved
    assert_stored_unproved { |key| get { Item.stock(id) && CACHE.fetch(key) { Note.find(id).body } } }
  end

  {
    refused_statement: -> { Item.where("now() is not null").first },
    write: -> { Note.where(id: 0).delete_all },
    failure: -> { assert_raises(ActiveRecord::StatementInvalid) { Item.where(id: id).pluck(:nothing) } },
    use_of_the_driver: -> { connection.raw_connection }
  }.each do |name, statement|
    define_method("test_#{name}_leaves_a_value_unproved") do
      assert_stored_unproved do |key|
        get { CACHE.fetch(key, complete: true) { Item.stock(id).tap { instance_exec(&statement) } } }
      end
    end
  end

  def test_value_with_no_query_is_unproved = assert_stored_unproved { |key| get { CACHE.fetch(key) { 1 } } }

  def with_constant(owner, name, value)
    usual = owner.send(:remove_const, name)
    owner.const_set(name, value)
    yield
  ensure
    owner.send(:remove_const, name)
    owner.const_set(name, usual)
  end

  def test_page_with_more_statements_than_a_scope_remembers_is_still_stored
    page = -> { Array.new(20) { Item.stock(id).tap { connection.clear_query_cache } } }
    with_constant(Fenceline::QueryTrail, :MAX_ENTRIES, 8) do
      with_constant(Fenceline::OpenMisses, :MAX_TRAIL, 8) do
        assert_stored_unproved { |key| get { CACHE.read(key) || CACHE.write(key, page.call) } }
      end
    end
  end

  def test_tags_are_not_asked_for_without_a_fill
    post { Item.stock(id) && CACHE.read(fresh_key).nil? && Note.find(id) }
    assert_empty sent("FL.TAGS")
  end

  def test_too_many_tags_become_their_tables_and_too_many_receipts_date_the_value
    trail = Fenceline::QueryTrail.new
    mark = trail.mark
    3000.times { |row| trail.add(Fenceline::QueryTrail::Tagged.new(["fl:t:shop:public.a:id=#{row}"])) }
    %w[first second].each { |receipt| trail.add(receipt, 1.5) }
    assert_equal [%w[first second], ["fl:t:shop:public.a:*"], true, 0], trail.since(mark, 2).to_a
    assert_equal [%w[first], ["fl:t:shop:public.a:*"], false, 1.5], trail.since(mark, 1).to_a
  end

  if Rails::VERSION::MAJOR >= 7
    def test_asynchronous_query_leaves_a_value_unproved
      assert_stored_unproved do |key|
        get { CACHE.fetch(key) { Item.stock(id) + count_in_the_background } }
      end
    end

    # Rails runs it in this thread if its value is needed before another has begun it.
    def count_in_the_background
      promise = Note.where(id: id).async_count
      eventually("it has run") { !promise.pending? }
      promise.value
    end
  end
end
