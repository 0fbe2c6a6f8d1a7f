# frozen_string_literal: true

require_relative "query_test"

# Which connections use the cache, and what they share.
class ConnectionsTest < QueryTest
  def test_test_database_and_clone_get_nothing_and_give_nothing
    warm
    %w[test clone].each { |copy| on_new_connections(database: "#{database}_#{copy}") { assert_never_hits copy } }
    assert_equal("item", until_hits { Item.find(id).name })
  end

  def test_check_is_not_shown_and_is_no_read_of_the_scope
    warm
    on_new_connections do
      QueryTest.commands.clear
      assert_empty(statements { get { Item.stock(id) } })
      assert_equal 1, sent("FL.CHECK").map(&:size).count(3)
    end
  end

  def test_refusal_is_logged_once_and_a_pool_does_not_check_again_at_once
    on_new_connections do
      connection.execute("set session #{"characteristics as" if POSTGRES} transaction isolation level read uncommitted")
      Fenceline::Clock.stub(:now, Fenceline::Clock.now) do
        name_and_outcome
        QueryTest.commands.clear
        ActiveRecord::Base.connection_pool.disconnect!
        2.times { name_and_outcome }
      end
    end
    assert_empty sent("FL.CHECK")
    assert_match "Fenceline: queries go to the database: a connection has", LOG.string
    assert_equal LOG.string.scan(/Fenceline: .*/).uniq, LOG.string.scan(/Fenceline: .*/)
  end

  def test_transaction_survives_on_a_connection_whose_check_would_fail
    cache = ActiveSupport::Cache.lookup_store(:fenceline_store)
    on_new_connections(database: "#{database}_test") do
      names = get { Item.transaction { [cache.fetch(rand) { Item.find(id).name }, Item.find(id + 1).name] } }
      assert_equal %w[test test], names
    end
  end

  def test_temporary_table_that_hides_a_real_one_is_read_until_a_reconnect
    warm
    on_new_connections do
      assert_equal ["item", :hit], name_and_outcome
      connection.execute("create temporary table #{Item.table_name} as select #{id} as id, 'temporary' as name")
      assert_never_hits "temporary"
      connection.reconnect!
      eventually("it hits again") { name_and_outcome == ["item", :hit] }
    end
  end

  def test_time_zone_is_part_of_the_key
    hour = proc { connection.select_value("select extract(hour from zoned) from #{Kind.table_name} where id = 1").to_i }
    on_new_connections do
      hours = %w[+00:00 +03:00].map do |zone|
        connection.execute(POSTGRES ? "set time zone interval '#{zone}' hour to minute" : "set time_zone = '#{zone}'")
        until_hits(&hour)
      end
      assert_equal 3, (hours.last - hours.first) % 24
    end
  end

  def test_second_database_is_checked_on_its_own
    other = self.class.const_set(:OtherItem, Class.new(ActiveRecord::Base) { self.table_name = Item.table_name })
    other.establish_connection(settings.merge(database: "#{database}_clone"))
    warm
    2.times { assert_equal(%w[item clone], get { [Item, other].map { |model| model.find_by(id: id).name } }) }
    assert_equal :hit, user.outcomes.first
  ensure
    other.remove_connection
  end

  def test_child_of_a_fork_hits_and_follows_changes
    warm
    child = fork do
      warm
      restock_in_sql
      exit!(eventually("the change shows") { get { Item.stock(id) } == 1 })
    ensure
      exit!(false)
    end
    assert_predicate Process.wait2(child).last, :success?
    eventually("the parent sees it too") { until_hits { Item.stock(id) } == 1 }
  end
end
