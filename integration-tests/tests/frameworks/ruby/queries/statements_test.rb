# frozen_string_literal: true

require_relative "query_test"

# Which statements use the cache.
class StatementsTest < QueryTest
  def test_hit_sends_no_statement_and_a_change_in_sql_ends_it
    assert_equal 0, warm
    assert_empty(statements { get { Item.stock(id) } })
    restock_in_sql
    eventually("the change shows") { get { Item.stock(id) } == 1 }
  end

  def test_new_row_in_sql_ends_an_empty_result
    assert_nil(until_hits { Note.find_by(id: 1000 + id) })
    in_sql("insert into #{Note.table_name} (id) values (#{1000 + id})")
    eventually("the row shows") { get { Note.find_by(id: 1000 + id) } }
  end

  def test_hit_comes_from_shared_memory_if_the_extension_is_there
    warm
    asks = -> { QueryTest.commands.clear && get { Item.stock(id) } && sent("FL.QUERY").size }
    defined?(Fenceline::Map) ? eventually("the socket is not asked") { asks.call.zero? } : assert_equal(1, asks.call)
    assert_equal [:hit], user.outcomes
  end

  def test_only_get_and_head_use_the_cache
    warm
    found = %w[GET HEAD OPTIONS POST DELETE].map { |verb| request(verb, user, id) { Item.stock(id) } && user.outcomes }
    assert_equal %i[hit hit bypassed bypassed bypassed], found.flatten
  end

  def test_block_can_ask_for_the_cache_or_leave_it
    warm
    post { Fenceline.cached_queries { Item.stock(id) } }
    assert_equal [:hit], user.outcomes
    assert_equal([:bypassed], outcomes { Fenceline.uncached_queries { Thread.new { in_executor }.join } })
    outside = Thread.new { [statements { Item.stock(id) }, statements { Fenceline.cached_queries { Item.stock(id) } }] }
    assert_equal [1, 0], outside.value.map(&:size)
  end

  def in_executor = Store.executor.wrap { Item.stock(id) }

  def test_thread_that_outlasts_its_request_does_not_use_the_cache
    warm
    gate = Queue.new
    thread = get { Thread.new { gate.pop && in_executor } }
    assert_equal 1, statements { (gate << true) && thread.join }.size
  end

  def test_job_does_not_use_the_cache_even_inside_a_get
    warm
    Thread.current[:job] = -> { Item.stock(id) }
    assert_equal([:bypassed], outcomes { BlockJob.perform_later })
  end

  # Each follows a hit on the same statement, which Rails' own query cache then holds.
  {
    uncached: ->(item) { Item.uncached { Item.find(item.id) } },
    uncached_connection: ->(item) { Item.connection.uncached { Item.find(item.id) } },
    uncached_queries: ->(item) { Fenceline.uncached_queries { Item.find(item.id) } },
    reload: :reload.to_proc,
    association_reload: ->(item) { item.notes.reload },
    relation_reload: ->(item) { Item.where(id: item.id).reload },
    find_or_create_by: ->(item) { Item.find_or_create_by(id: item.id) },
    find_or_initialize_by: ->(item) { Item.find_or_initialize_by(id: item.id) },
    first_or_create: ->(item) { Item.where(id: item.id).first_or_create! },
    validation: ->(item) { Item.new(id: item.id).valid? },
    update_by_id: ->(item) { Item.update(item.id, {}) },
    lazy_transaction: ->(item) { Item.transaction { Item.find(item.id) } },
    explain: ->(item) { Item.where(id: item.id).explain.inspect }
  }.each do |name, read|
    define_method("test_#{name}_reads_the_database") do
      found = eventually("the read follows hits") do
        first = nil
        later = outcomes do
          item = Item.find_by(id: id) && Item.find(id)
          first = User.events.slice!(0..).map { |event| event[:outcome] }
          read.call(item) if first.uniq == [:hit]
        end
        later if first.uniq == [:hit]
      end
      assert_equal [:bypassed], found.uniq
    end
  end

  def test_transaction_that_is_begun_in_sql_reads_the_database
    warm
    get do
      connection.execute("begin")
      Item.stock(id)
      connection.execute("commit")
    end
    assert_equal [:bypassed], user.outcomes
  end

  def test_reads_after_a_lock_go_to_the_database
    locks = [-> { Item.lock.find(id) }, -> { connection.get_advisory_lock(id) }]
    locks.each do |lock|
      warm
      assert_equal(:bypassed, outcomes { Item.stock(id) && lock.call && Item.stock(id) }.last)
    end
  ensure
    connection.release_advisory_lock(id)
  end

  def test_read_after_a_function_that_writes_shows_the_write
    warm
    assert_equal(1, get { connection.select_value("select restock_#{RUN}(#{id})") && Item.stock(id) })
  end

  def test_statement_that_cannot_be_judged_is_refused_and_still_answers
    warm
    assert_equal(id, get { Item.where("now() is not null").find(id).id })
    assert_equal [:refused], user.outcomes
  end

  def test_sessions_and_excluded_tables_are_neither_served_nor_filled
    warm
    QueryTest.commands.clear
    %W[sessions audits_#{RUN}].cycle(2) do |table|
      assert_equal([:bypassed], outcomes { connection.select_all("select id from #{table}") })
    end
    assert_equal [2, 0], [sent("FL.QUERY").size, sent("FL.FILL").size]
  end

  def test_schema_query_is_left_alone
    assert_empty(outcomes { connection.select_all("select id from #{Item.table_name} where id = 1", "SCHEMA") })
  end

  def test_huge_statement_and_a_number_out_of_range_act_as_without_the_cache
    warm
    assert_equal(1, get { Item.where(id: id).where("name <> '#{"x" * 100_000}'").count })
    assert_nil(get { Item.find_by(id: 2**80) })
    assert_raises(ActiveRecord::StatementInvalid) { get { Item.where(id: id).pluck(:nothing) } }
  end

  def test_event_has_the_statement_and_its_result
    warm
    get { Item.stock(id) }
    event = User.events.last
    assert_equal [connection, [[id, "item", 0]]], [event[:connection], event[:result].rows]
    assert_equal event[:result].rows, connection.exec_query(event[:sql], "SQL", event[:binds]).rows
  end

  if Rails::VERSION::MAJOR >= 7
    def test_asynchronous_query_reads_the_database
      until_hits { Item.where(id: id).to_a }
      assert_equal 1, statements { get { Item.where(id: id).load_async.to_a } }.size
    end
  end
end
