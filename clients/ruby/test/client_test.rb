# frozen_string_literal: true

require "json"
require "minitest/autorun"
require "socket"
require "tmpdir"
require "fenceline"

# The client against ../../vectors.json, its single flight and its tokens.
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

  def test_symbol_is_a_key_and_a_loader_cannot_read_its_own
    client = Fenceline::Client.new(socket: @socket)
    assert_equal "value", client.get_or_load(:k) { "value" }
    assert_raises(Fenceline::Recursion) do
      client.get_or_load(:k) do
        client.get_or_load("other") do
          Thread.new do
            quietly do
              client.get_or_load("k")
            end
          end.value
        end
      end
    end
  end

  def quietly
    Thread.current.report_on_exception = false
    yield
  end

  def test_loaders_that_read_each_others_keys_do_not_wait_for_each_other
    client = Fenceline::Client.new(socket: @socket)
    gate = Queue.new
    threads = %w[a b].permutation.map do |own, other|
      Thread.new { client.get_or_load(own) { gate.pop || client.get_or_load(other) { other } } }
    end
    Thread.pass until gate.num_waiting == 2
    gate.close
    assert_equal(%w[b a], threads.map { |thread| thread.join(5)&.value })
  end

  # The options of a read under the token, and the token that is passed on.
  def read_under(token)
    @received = []
    serve { |words| @received.push(words) && "-STALE origin=go\r\n" } if @threads.empty?
    Fenceline.scope(token) do
      Fenceline::Client.new(socket: @socket).get_or_load("k") { "value" }
      [@received.last[2..], Fenceline.token]
    end
  end

  def test_token_is_sent_until_it_is_old_and_a_bad_one_is_ignored
    now = (Time.now.to_f * 1000).to_i
    position = "00000000000000ab-7"
    token = "#{now}_#{position}_#{now}"
    assert_equal [["SINCE", now.to_s, "AFTER", position, "RECEIPT"], token], read_under(token)
    assert_equal now.to_s, read_under("#{now}_#{position}_#{now - 31_000}").last
    assert_in_delta now, read_under("9" * 19).last.to_i, 60_000
    ["", "1", "-5", "soon", "9" * 99, "#{now}_ab-7_#{now}", "#{now}\n", "\xff", 5, nil].each do |bad|
      assert_equal [["RECEIPT"], nil], read_under(bad), bad.inspect
    end
    assert_operator Fenceline.scope { Fenceline.note_commit && Fenceline.token }.to_i, :>=, now
  end

  def test_value_that_is_not_text_says_what_to_do
    error = assert_raises(TypeError) { Fenceline::Client.new(socket: @socket).get_or_load("k") { {} } }
    assert_match "not Hash; serialise it", error.message
  end
end
