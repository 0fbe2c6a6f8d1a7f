# frozen_string_literal: true

require_relative "query_test"

# A validation may use the cache, unless its result decides a write.
class ValidationsTest < QueryTest
  def test_validation_hits_until_its_record_is_saved
    warm
    form = Class.new(Note) { validate { errors.add(:base, "no") if Item.stock(item_id) } }.new(item_id: id)
    eventually("it hits") { outcomes { form.valid? } == [:hit] }
    assert_equal([:bypassed], outcomes { form.save })
  end
end
