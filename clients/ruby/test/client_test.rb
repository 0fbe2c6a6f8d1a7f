# frozen_string_literal: true

require "json"
require "minitest/autorun"
require "socket"
require "tmpdir"
require "fenceline"

# The client against ../../vectors.json, and its single flight.
class ClientTest < Minitest::Test
  VECTORS = JSON.parse(File.read(File.expand_path("../../vectors.json", __dir__), encoding: "UTF-8"))

  def setup
    @dir = Dir.mktmpdir
    @socket = File.join(@dir, "resp.sock")
    @threads = []
  end

  def teardown
    @threads.each(&:kill)
    FileUtils.remove_entry(@dir)
  end

  def serve(&answer)
    server = UNIXServer.new(@socket)
    @threads << Thread.new { loop { @threads << Thread.new(server.accept) { |peer| talk(peer, &answer) } } }
  end

  def talk(peer)
    while (line = peer.gets)
      words = Array.new(line[1..].to_i) { peer.read(peer.gets[1..].to_i + 2)[..-3].force_encoding("UTF-8") }
      break unless (reply = yield words)

      # The vectors are in RESP3, and this client speaks RESP2.
      peer.write(reply.sub(/\A%(\d+)/) { |size| "*#{2 * size[1..].to_i}" }.gsub(/^_\r\n/, "$-1\r\n"))
    end
    peer.close
  end

  def load_row(row)
    @loads += 1
    raise KeyError, row["error"] if row["error"]

    Fenceline::Row.new(row["value"], row["version"], depends_on: row.fetch("depends_on", [])) unless row.empty?
  end

  def outcome(client, step)
    return "position #{client.invalidate(step["invalidate"]) || "none"}" if step["invalidate"]

    value = client.get_or_load(step["get"]) { load_row(step["loader"]) }
    value ? "value #{value.dup.force_encoding("UTF-8")}" : "absent"
  rescue KeyError => e
    "load error #{e.message}"
  rescue Fenceline::Error => e
    e.is_a?(Fenceline::Refused) ? "refused #{e.message.sub(/ \(.*\)\z/, "")}" : e.class.name.split("::").last.downcase
  end

  VECTORS.fetch("reads").each do |example|
    define_method("test_#{example["name"]}") do
      serve { |words| @received.push(words) && @replies.shift } unless example["missing"]
      client = Fenceline::Client.new(socket: @socket, fall_through_per_s: example["fall_through_per_s"])
      example["steps"].each do |step|
        @received = []
        @loads = 0
        @replies = step["sidecar"].map(&:last)
        assert_equal step["outcome"], outcome(client, step)
        assert_equal [step["sidecar"].map(&:first), step["loader"] ? 1 : 0], [@received, @loads]
      end
    end
  end

  # Starts a load that blocks until the queue gets a value, and three callers that wait for that load.
  def crowd(gate)
    serve { |words| words.first == "FL.DEL" ? "_\r\n" : "-STALE origin=go\r\n" }
    @client = Fenceline::Client.new(socket: @socket)
    leader = Thread.new { @client.get_or_load("k") { gate.pop } }
    Thread.pass until gate.num_waiting == 1
    others = Array.new(3) { Thread.new { @client.get_or_load("k") { "own" } } }
    Thread.pass until others.all?(&:stop?)
    [leader, *others]
  end

  def test_threads_share_one_load_unless_any_key_is_invalidated
    threads = crowd(gate = Queue.new)
    @client.invalidate("dependency")
    assert_equal "new", Thread.new { @client.get_or_load("k") { "new" } }.join(5)&.value
    gate << "old"
    assert_equal ["old"] * 4, threads.map(&:value)
  end

  def test_another_thread_takes_over_the_load_of_one_that_is_killed
    leader, *others = crowd(Queue.new)
    leader.kill
    assert_equal ["own"] * 3, others.map(&:value)
  end

  def test_value_that_is_not_text_says_what_to_do
    error = assert_raises(TypeError) { Fenceline::Client.new(socket: @socket).get_or_load("k") { {} } }
    assert_match "not Hash; serialise it", error.message
  end
end
