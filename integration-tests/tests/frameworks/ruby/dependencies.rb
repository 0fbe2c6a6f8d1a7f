# frozen_string_literal: true

SOCKETS = ARGV.shift(2)

require "logger"
require "active_support/all"
require "minitest/autorun"
require "fenceline"

# Dependencies in the client and the store, in two pods with a shared tier. The arguments are their sockets.
class DependenciesTest < Minitest::Test
  WAYS = %i[by_client by_list by_callable by_multi_list by_multi_callable].freeze

  def setup
    @a, @b = SOCKETS.map { |path| ActiveSupport::Cache.lookup_store(:fenceline_store, socket: path, namespace: name) }
    @client = Fenceline::Client.new(socket: SOCKETS.first)
  end

  def by_client(key, keys) = @client.get_or_load("#{name}:#{key}") { Fenceline::Row.new(yield, depends_on: keys) }

  def by_list(key, keys, &block) = @a.fetch(key, depends_on: keys, &block)

  def by_callable(key, keys) = @a.fetch(key, depends_on: ->(value) { value.last }) { [yield, keys] }.first

  def by_multi_list(key, keys, &block) = @a.fetch_multi(key, depends_on: keys, &block).fetch(key)

  def by_multi_callable(key, keys)
    found = @a.fetch_multi("beside", key, depends_on: ->(entry, value) { entry == key ? value.last : [] }) do |entry|
      entry == key ? [yield, keys] : "plain"
    end
    found.fetch(key).first
  end

  def rows(key, count = 1) = Array.new(count) { |row| "row:#{name}/#{key}/#{row}" }

  def invalidate(key) = @client.invalidate(rows(key).first)

  def read(way, count, &block) = send(way, way.to_s, rows(way, count), &block)

  def assert_becomes(expected)
    deadline = Time.now + 20
    sleep 0.01 until yield == expected || Time.now > deadline
    assert_equal [expected], [yield]
  end

  def test_value_is_kept_until_a_dependency_is_invalidated
    WAYS.each do |way|
      assert_equal %w[old old], [read(way, 256) { "old" }, read(way, 256) { "new" }], way
      invalidate(way)
      assert_equal "new", read(way, 256) { "new" }, way
    end
    assert_equal "plain", @a.read("beside")
  end

  def test_nothing_is_stored_if_a_dependency_is_invalidated_while_the_value_is_computed
    WAYS.each do |way|
      assert_equal %w[old new], [read(way, 2) { "old".tap { invalidate(way) } }, read(way, 2) { "new" }], way
    end
  end

  def test_value_with_too_many_dependencies_is_returned_and_not_stored
    WAYS.each { |way| assert_equal %w[old new], [read(way, 257) { "old" }, read(way, 257) { "new" }], way }
  end

  def test_race_condition_ttl_leaves_no_old_value_without_its_dependencies
    options = { expires_in: 0.2, race_condition_ttl: 60 }
    @a.fetch("k", depends_on: rows("before"), **options) { "old" }
    assert_becomes(nil) { @a.read_multi("k")["k"] }
    seen = @a.fetch("k", depends_on: rows("after"), **options, expires_in: 60) do
      invalidate("before")
      [@a.read_multi("k")]
    end
    assert_equal [{}], seen
  end

  def test_forced_fetch_ends_the_other_pods_copy_and_keeps_its_dependencies
    @b.fetch("k") { "old" }
    assert_becomes("old") { @a.read("k") }
    @a.fetch("k", force: true, depends_on: rows("k")) { "new" }
    assert_equal "new", @a.read("k")
    invalidate("k")
    assert_nil @a.read("k")
    assert_becomes(nil) { @b.read("k") }
  end

  def test_forced_fetch_stores_nothing_if_a_dependency_is_invalidated_meanwhile
    @a.fetch("k") { "older" }
    assert_equal "old", @a.fetch("k", force: true, depends_on: rows("k")) { "old".tap { invalidate("k") } }
    assert_nil @a.read("k")
  end

  def test_write_cannot_have_dependencies
    [[:write, "k", 1], [:write_multi, { "k" => 1 }], [:increment, "k", 1]].each do |call|
      assert_match "use `fetch`", assert_raises(ArgumentError) { @a.send(*call, depends_on: rows("k")) }.message
    end
    assert_empty @a.read_multi("k", raw: true)
  end

  def test_dependency_that_is_no_key_is_an_error_and_nothing_is_stored
    [[1], ->(_) {}].each { |given| assert_raises(TypeError) { @a.fetch("k", depends_on: given) { "value" } } }
    assert_nil @a.read("k")
  end
end
