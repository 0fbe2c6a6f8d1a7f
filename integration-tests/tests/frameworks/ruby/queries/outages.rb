# frozen_string_literal: true

# The sidecar whose process is SIDECAR hangs, comes back, and dies.
require_relative "query_test"

# The steps of that.
class OutagesTest < QueryTest
  SIDECAR = Integer(ENV.fetch("SIDECAR"))
  PAGES = 50

  def test_pages_answer_and_few_wait_for_the_sidecar
    warm
    assert_pages_answer_after(:STOP)
    Process.kill(:CONT, SIDECAR)
    eventually("it hits again") { warm == Item.stock(id) }
    assert_pages_answer_after(:KILL)
    assert_equal 1, LOG.string.scan("no sidecar answers").size
  end

  def assert_pages_answer_after(signal)
    Process.kill(signal, SIDECAR)
    restock_in_sql
    eventually("the copy in shared memory lapses") { get { Item.stock(id) } == Item.stock(id) }
    QueryTest.commands.clear
    PAGES.times do
      stock = post { Item.restock(id) && Item.stock(id) }
      assert_equal(stock, get { 20.times { |row| Note.find_by(id: row + 1) } && Item.stock(id) })
    end
    assert_operator QueryTest.commands.size, :<, PAGES * 10
  end
end
