# frozen_string_literal: true

SOCKETS = ARGV.shift(2)

require "logger"
require "active_support/all"
require "minitest/autorun"

# The store in two pods with a shared tier. The arguments are their sockets.
class TwoPodsTest < Minitest::Test
  def store(socket, **options) = ActiveSupport::Cache.lookup_store(:fenceline_store, socket: socket, **options)

  def setup
    @a, @b = SOCKETS.map { |socket| store(socket, namespace: name) }
  end

  def assert_becomes(expected)
    deadline = Time.now + 20
    sleep 0.01 until yield == expected || Time.now > deadline
    assert_equal [expected], [yield]
  end

  def test_write_reaches_the_other_pod_and_outlives_settle_just_after_a_delete
    @a.write("k", "old")
    assert_equal ["old", true], [@b.read("k"), @b.delete("k")]
    @a.write_multi({ "k" => "new" })
    assert_becomes("new") { @b.read("k") }
    sleep 1.5
    assert_equal %w[new new], [@a.read("k"), @b.read("k")]
  end

  def test_counter_and_lock_hold_across_pods
    threads = ([@a, @b] * 4).map do |cache|
      Thread.new { Array.new(25) { [cache.write("lock", 1, unless_exist: true), cache.increment("count")] } }
    end
    locks, counts = threads.flat_map(&:value).transpose
    assert_equal [1, [*1..200]], [locks.count(true), counts.sort]
  end

  def test_clear_and_patterns_reach_every_pod
    [-> { @a.delete_matched("gone/*") }, -> { @a.clear }].each do |ending|
      @b.write("gone/write", 1)
      @b.write("gone/lock", 1, unless_exist: true)
      @b.fetch("gone/fetch") { 1 }
      ending.call
      assert_becomes({}) { @b.read_multi("gone/write", "gone/lock", "gone/fetch") }
    end
  end

  def overtaken(key)
    @a.send(:bypass_local_cache) { @a.write(key, "new") }
    "old"
  end

  def test_no_kind_of_fetch_can_undo_a_write
    @a.write("version", "first", version: 1)
    @a.fetch("plain") { overtaken("plain") }
    @a.fetch("version", version: 2) { overtaken("version") }
    @a.fetch("force", force: true) { overtaken("force") }
    @a.fetch_multi("multi") { overtaken("multi") }
    @a.with_local_cache { @a.read("local") || @a.fetch("local") { overtaken("local") } }
    found = @a.read_multi("plain", "version", "force", "multi", "local")
    assert_equal %w[plain version multi local].index_with("new"), found
  end

  def test_forced_fetch_reaches_the_other_pod
    @b.fetch("k") { "old" }
    @a.fetch("k", force: true) { "new" }
    assert_becomes("new") { @b.read("k") }
  end

  def test_missing_sidecar_is_a_miss_within_the_limit
    errors = []
    gone = store("/nowhere/resp.sock", fall_through_per_s: 2, error_handler: ->(**error) { errors << error })
    assert_equal [nil, "loaded", true], [gone.read("k"), gone.fetch("k") { "loaded" }, !gone.write("k", 1)]
    assert_raises(Fenceline::Shed) { 100.times { gone.read("k") } }
    assert_match "/nowhere/resp.sock", errors.first[:exception].message
  end
end
