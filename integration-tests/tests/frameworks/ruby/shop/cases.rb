# frozen_string_literal: true

# The application in two pods, beside a writer in SQL. Each test has rows of its own, from FIRST_ROW on.
ENV["MT_CPU"] = "12"
require "minitest/autorun"
require "net/http"
require_relative "world"

SERVERS = World::SOCKETS.map do |socket|
  environment = { "FENCELINE_SIDECAR_SOCKET_DIR" => File.dirname(socket), "RUBYLIB" => $LOAD_PATH.join(":") }
  IO.popen(environment, ["ruby", File.join(__dir__, "server.rb")], "r+")
end
A, B = SERVERS.map { |server| Integer(server.gets) }
ROWS = Queue.new(Integer(ENV.fetch("FIRST_ROW")).step(by: 2).first(200))
World.catch_up

# Keeps its cookies.
class Browser
  attr_reader :cookies, :response

  def initialize
    @cookies = {}
  end

  def get(port, path, headers = {}) = request("GET", port, path, headers)

  def post(port, path) = request("POST", port, path, "Content-Type" => "text/plain")

  def request(method, port, path, headers)
    headers = { "Cookie" => cookies.map { |pair| pair.join("=") }.join("; ") }.merge(headers)
    body = "" if method == "POST"
    @response = Net::HTTP.start("127.0.0.1", port, nil) { |http| http.send_request(method, path, body, headers) }
    raise "#{path}: #{response.code}" if response.is_a?(Net::HTTPServerError)

    response.get_fields("Set-Cookie")&.each { |line| cookies.store(*line[/[^;]*/].split("=", 2)) }
    response.body
  end
end

# What the tests share.
class ShopTest < Minitest::Test
  parallelize_me!

  attr_reader :id, :user

  def setup
    @id = ROWS.pop
    @user = Browser.new
  end

  def get(port, action, query = nil) = Browser.new.get(port, "/#{action}/#{id}?#{query}")

  def change
    World.sql("update item set stock = stock + 1 where id = #{id}")
    World.catch_up
  end

  def both(action) = [A, B].map { |port| get(port, action) }

  def assert_within_bound(expected, action)
    sleep World::MAX_LAG_S
    assert_equal [expected] * 2, both(action)
  end
end

# Values from the database.
class FillsTest < ShopTest
  def test_transaction_sees_its_own_write_and_nobody_else_does
    both(:item)
    assert_equal ["-1 -1 -1 0", "0", "0"], [get(A, :rollback), *both(:item)]
  end

  def test_object_that_outlives_a_rollback_to_a_savepoint_is_not_stored
    get(A, :after_rollback)
    assert_equal %w[0 0], both(:item)
  end

  def test_read_then_write_cannot_store_a_row_that_changed_in_between
    assert_equal %w[0 1 1], [get(A, :read_then_write, "change=1"), *both(:read_then_write)]
  end

  def test_read_then_write_of_a_key_with_no_rule_hits_and_ends_at_the_bound
    assert_equal %w[false true], [get(A, :read_then_write_hits), get(A, :read_then_write_hits)]
    sleep World::MAX_LAG_S
    assert_equal "false", get(A, :read_then_write_hits)
  end

  def test_row_from_the_query_cache_is_not_stored_after_it_changed
    assert_equal %w[0 1 1], [get(A, :query_cache, "change=1"), *both(:item)]
  end

  %w[nested nested_after_local_hit nested_in_thread nested_in_fiber nested_in_enumerator nested_in_pool
     nested_in_client].product(%w[hit miss]) do |action, inner|
    define_method("test_outer_value_ends_with_an_inner_#{inner}_when_#{action}") do
      get(A, :item) if inner == "hit"
      assert_equal ["0", true], [get(A, action), World.pods.first.exists?("shop:outer/#{id}")]
      change
      assert_equal "1", get(A, action)
    end
  end

  def test_row_from_a_replica_that_is_five_seconds_behind_is_within_the_bound
    World.change(id)
    assert_equal "0", get(A, :replica)
    assert_within_bound "1", :replica
  end

  def test_store_is_safe_with_active_record_alone
    printed = IO.popen([{ "RUBYLIB" => $LOAD_PATH.join(":") }, "ruby", "#{__dir__}/alone.rb", id.to_s], &:read)
    assert_equal ["uncommitted -1 false", "query cache false", "snapshot false", "fill 0 true", "own write 7"],
                 printed.lines(chomp: true)
  end

  def test_covered_values_still_hit_after_the_bound
    fragment = get(A, :item) && get(A, :fragment_hits)
    sleep World::MAX_LAG_S + 1
    assert_equal ["true", fragment], [get(A, :hit), get(A, :fragment_hits)]
  end
end

# Views.
class FragmentsTest < ShopTest
  { fragment: %w[0 1], collection: %w[00 10] }.each do |action, (old, new)|
    define_method("test_#{action}_is_within_the_bound_after_an_update_that_leaves_updated_at_alone") do
      get(A, action)
      change
      assert_equal old, get(A, action)
      assert_within_bound new, action
    end
  end

  def test_fragment_of_a_record_with_a_new_version_is_stored_again
    get(A, :fragment)
    World.sql("update item set stock = 5, updated_at = now() where id = #{id}")
    assert_equal "5", get(A, :fragment)
    change
    assert_equal "5", get(A, :fragment)
  end

  def test_dependency_declared_in_the_action_fences_and_ends_the_fragment
    assert_equal %w[0 1], [get(A, :fragment, "declare=1&change=1"), get(A, :fragment, "declare=1")]
    change
    assert_equal "2", get(A, :fragment, "declare=1")
  end

  def test_fragment_that_used_the_session_or_a_csrf_token_is_not_stored
    user.post(A, "/sign_in/0?name=alice")
    assert_equal ["alice", "", ""], [user.get(A, "/greeting/#{id}"), *both(:greeting)]
    refute_equal user.get(A, "/form/#{id}"), get(A, :form)
  end

  def test_fragment_whose_key_has_the_sessions_id_is_stored
    user.post(A, "/sign_in/0?name=alice")
    assert_equal user.get(A, "/own_greeting/#{id}"), user.get(A, "/own_greeting/#{id}")
  end
end

# A user's own writes.
class TokensTest < ShopTest
  def test_each_post_shows_after_a_redirect_to_the_other_pod_and_strangers_still_hit
    quiet = "/hit/#{id + 1}"
    [A, B].each { |port| Browser.new.get(port, quiet) }
    1.upto(Integer(ENV.fetch("POSTS"))) do |count|
      here, there = [A, B].rotate(count)
      get(there, :item) if (count % 10) == 1
      user.post(here, "/restock/#{id}")
      assert_equal count.to_s, user.get(there, URI(user.response["Location"]).path)
      assert_equal "true", Browser.new.get(there, quiet) if (count % 10).zero?
    end
  end

  def test_request_reads_its_own_write_and_an_ordinary_get_has_no_cookie
    assert_equal "0 1", user.get(A, "/own_write/#{id}")
    assert_empty user.response.to_hash.slice("set-cookie", "fenceline-token")
  end

  def test_token_travels_in_a_header_and_in_a_guarded_cookie
    both(:item)
    user.post(A, "/restock/#{id}")
    assert_equal "1", Browser.new.get(B, "/item/#{id}", "Fenceline-Token" => user.response["Fenceline-Token"])
    assert_match(/max-age=600; HttpOnly; SameSite=Lax/i, user.response["Set-Cookie"])
    user.request("POST", A, "/restock/#{id}", "X-Forwarded-Proto" => "https", "Content-Type" => "text/plain")
    assert_match(/; secure/i, user.response["Set-Cookie"])
  end

  def test_job_sees_the_commit_of_the_transaction_that_enqueued_it
    both(:item)
    job = user.post(A, "/enqueue/#{id}")
    assert_equal "1", get(B, :perform, URI.encode_www_form(job: job))
  end

  def test_token_that_is_not_ours_is_ignored
    get(A, :item)
    ["9" * 18, "--", "IjEi--00", "%ff%00--%", "\xff--\xff".b, "a" * 3000].each do |bad|
      headers = { "Fenceline-Token" => bad, "Cookie" => "fenceline_token=#{bad}" }
      assert_equal "true", user.get(A, "/hit/#{id}", headers)
    end
  end
end

# The application's own state.
class StateTest < ShopTest
  def turns(count, action, method = :get)
    [A, B].cycle.first(count).map { |port| user.send(method, port, "/#{action}/#{id}") }
  end

  def test_session_loses_no_save = assert_equal(("1".."20").to_a, turns(20, :visit))

  def test_lock_counter_and_throttle_hold_across_pods
    assert_equal %w[true false false], turns(3, :lock)
    assert_equal [("1".."10").to_a] * 2, [turns(10, :count), turns(10, :throttle)]
  end

  def test_code_outlives_the_bound_and_is_redeemed_once
    user.post(A, "/issue_code/#{id}")
    sleep World::MAX_LAG_S
    assert_equal ["1234", "", ""], [get(B, :redeem_code), *both(:redeem_code)]
  end

  if ENV.fetch("RAILS") != "6"
    def test_rate_limit_holds_across_pods = assert_equal([*["ok"] * 5, "", ""], turns(7, :limited, :post))
  end
end
