# frozen_string_literal: true

require_relative "query_test"

# A user's own writes, by table.
class OwnWritesTest < QueryTest
  OTHER_POD = IO.popen({ "FENCELINE_SIDECAR_SOCKET_DIR" => ENV.fetch("OTHER_POD"), "RUBYLIB" => $LOAD_PATH.join(":") },
                       ["ruby", File.join(__dir__, "other_pod.rb")], "r+")
  ITEMS, NOTES = [Item, Note].map { |model| Fenceline::TableSet.of(model.table_name) }

  # Its start is no part of any wait for a hit.
  abort "the other pod did not start" unless OTHER_POD.gets

  # The outcome and the row.
  def in_other_pod(model, row, cookie = user.cookie)
    OTHER_POD.puts(JSON.generate([cookie, model.name, row]))
    JSON.parse(OTHER_POD.gets)
  end

  def warm_other_pod(model, row) = eventually("it hits there") { in_other_pod(model, row, nil).first == "hit" }

  def rewrite_note(body) = Note.where(id: id).update_all(body: body)

  def test_post_shows_in_the_other_pod_where_other_tables_still_hit
    warm_other_pod(Item, id)
    %w[first second third].each do |body|
      warm_other_pod(Note, id)
      post { Item.transaction { rewrite_note(body) } }
      assert_equal body, in_other_pod(Note, id).last["body"]
      assert_equal "hit", in_other_pod(Item, id).first
    end
  end

  def test_own_write_that_has_not_arrived_is_a_miss_at_the_sidecar
    later = Fenceline::Clock.unix_ms + 600_000
    until_hits { Note.find(id) }
    Fenceline::Clock.stub(:unix_ms, later) { post { Note.where(id: 0).update_all(body: "none") } }
    Fenceline::Clock.stub(:unix_ms, later + 2000) do
      assert_equal([:miss], eventually("it is asked") { (outcomes { Note.find(id) } - [:bypassed]).presence })
    end
  end

  def test_row_that_a_cascade_deleted_is_gone
    warm_other_pod(Note, id)
    post { Item.delete(id) }
    assert_nil in_other_pod(Note, id).last
  end

  def test_writer_hits_again_once_the_write_has_arrived
    post { rewrite_note("new") }
    eventually("the writer hits") { get { Note.find(id).body } == "new" && user.outcomes == [:hit] }
  end

  def test_get_reads_its_own_write_and_so_does_the_users_next_page
    until_hits { [Item.find(id), Note.find(id)] }
    warm_other_pod(Note, id)
    assert_equal("new", get { rewrite_note("new") && Item.find(id) && Note.find(id).body })
    assert_equal([true, false], user.outcomes.map { |outcome| outcome == :hit })
    assert_equal "new", in_other_pod(Note, id).last["body"]
  end

  def test_get_gives_no_cookie_if_it_writes_nothing_or_is_for_shared_caches
    get { Item.find(id) }
    get { |controller| rewrite_note("new") && controller.expires_in(60, public: true) }
    assert_nil user.cookie
  end

  def test_route_that_has_written_a_table_no_longer_reads_it_from_the_cache
    get { Note.where(id: 0).update_all(body: "none") }
    until_hits { [Item.find(id), Note.find(id)] }
    @user = User.new
    assert_equal(%i[hit bypassed], outcomes { [Item.find(id), Note.find(id)] })
  end

  def test_route_recovers_from_a_write_that_the_sidecar_could_not_judge_at_once
    Fenceline::QueryLink.current.stub(:changes, Fenceline::TableSet::ALL) do
      get { Note.where(id: 0).update_all(body: "none") }
      assert_equal([:bypassed], outcomes { Item.find(id) })
    end
    eventually("the route hits") { outcomes { Item.find(id) } == [:hit] }
  end

  def test_write_that_is_rolled_back_is_not_cached_and_makes_no_token
    warm
    post { Item.transaction { Item.restock(id) && Item.stock(id) && raise(ActiveRecord::Rollback) } }
    assert_equal [nil, 0, [:hit]], [user.cookie, get { Item.stock(id) }, user.outcomes]
  end

  def test_sidecar_is_not_asked_about_a_write_that_nothing_depends_on
    Fenceline.scope { Note.where(id: id).update_all("body = 'unasked'") }
    assert_empty sent("FL.CHANGES")
  end

  # In a thread, which has no writes of its own.
  def merged(first, second = nil)
    Thread.new { Fenceline.scope(first) { Fenceline.scope(second) { Fenceline.token } } }.value
  end

  def test_tokens_unite_their_tables_and_drop_those_of_an_old_commit
    warm
    now = Fenceline::Clock.unix_ms - 1
    items, notes = [ITEMS, NOTES].map { |tables| tables.to_s(16) }
    assert_equal "#{now}~#{(ITEMS | NOTES).to_s(16)}", merged("#{now - 1}~#{items}", "#{now}~#{notes}")
    assert_equal now.to_s, merged((now - 1).to_s, "#{now}~#{notes}")
    assert_equal "#{now}~#{notes}", merged((now - 60_000).to_s, "#{now}~#{notes}")
    ["#{now}~", "#{now}~g", "#{now}~#{"1" * 65}"].each { |bad| assert_nil merged(bad) }
  end

  def test_each_table_keeps_the_time_of_its_own_commit
    now = Fenceline::Clock.unix_ms
    written = Fenceline::WrittenTables::NONE.add(now - 1000, Fenceline::Changes.new(ITEMS))
    written = 20.downto(1).reduce(written) { |held, ago| held.add(now - ago, Fenceline::Changes.new(NOTES)) }
    assert_equal [[now - 1, NOTES], [now - 1000, ITEMS]], written.by_time
  end
end
