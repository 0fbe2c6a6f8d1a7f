# frozen_string_literal: true

SOCKET = ARGV.shift

require "logger"
require "active_support/all"
require "active_support/cache/fenceline_store"
require "minitest/autorun"
require "minitest/mock"

# The store and the client with the extension. The argument is a sidecar's socket.
class SharedMemoryTest < Minitest::Test
  COMMANDS = Queue.new
  Fenceline::Sidecar.prepend(Module.new { def call(*command) = COMMANDS.push(command) && super })

  def setup
    @cache = ActiveSupport::Cache.lookup_store(:fenceline_store, socket: SOCKET, namespace: name)
  end

  def commands
    COMMANDS.clear
    yield
    Array.new(COMMANDS.size) { COMMANDS.pop }
  end

  # Repeats a read until it needs no command.
  def until_copied(&read)
    deadline = Time.now + 30
    sleep(Time.now < deadline ? 0.01 : flunk("shared memory has no copy")) until commands(&read).empty?
    read.call
  end

  def copy(key, value, **options) = until_copied { @cache.fetch(key, **options) { value } }

  def test_every_kind_of_read_hits_and_gives_an_object_of_its_own
    copy("k", +"value") << " changed"
    assert_equal("value", until_copied { @cache.read("k") })
    assert_equal({ "k" => "value" }, until_copied { @cache.read_multi("k") })
    assert_equal({ "k" => "value" }, @cache.read_multi("none", "k"))
    assert_equal("größe".b, copy("raw", "größe", raw: true).b)
    assert_equal([nil, false], [nil, false].map { |value| copy(value.inspect, value) })
  end

  def test_version_expiry_and_force_are_heeded
    copy("versioned", "old", version: 1)
    assert_nil @cache.read("versioned", version: 2)
    copy("k", "old", expires_in: 600)
    Time.stub(:now, Time.now + 601) { assert_nil @cache.read("k") }
    assert_equal "new", @cache.fetch("k", force: true) { "new" }
  end

  def test_own_write_and_delete_show_at_once
    copy("k", "old")
    assert_equal [true, "new"], [@cache.write("k", "new"), @cache.read("k")]
    assert_equal [true, nil], [@cache.delete("k"), @cache.read("k")]
  end

  def test_read_after_a_commit_asks_the_sidecar
    copy("k", "value")
    Fenceline.scope do
      Fenceline.note_commit
      assert_predicate commands { @cache.read("k") }.first[2], :positive?
    end
  end

  def test_local_cache_keeps_what_the_request_first_saw
    copy("k", +"old")
    @cache.with_local_cache do
      @cache.read("k") << " changed"
      Thread.new { @cache.write("k", "new") && until_copied { @cache.read("k") } }.join
      assert_equal "old", @cache.read("k")
    end
  end

  def test_hit_ends_the_value_around_it
    copy("inner", "old")
    until_copied { @cache.fetch("outer") { @cache.read("inner") } }
    @cache.delete("inner")
    assert_nil @cache.read("outer")
  end

  def test_subscriber_hears_of_a_hit
    copy("k", "value")
    heard = []
    ActiveSupport::Notifications.subscribed(->(event, *) { heard << event }, /cache_/) { @cache.fetch("k") { flunk } }
    assert_equal %w[cache_read.active_support cache_fetch_hit.active_support], heard
  end

  def test_client_hits_also_after_a_fork
    client = Fenceline::Client.new(socket: SOCKET)
    assert_equal("value", until_copied { client.get_or_load(name) { "value" } })
    child = fork do
      exit!(until_copied { client.get_or_load(name) { "other" } } == "value")
    ensure
      exit!(false)
    end
    assert_predicate Process.wait2(child).last, :success?
  end
end
