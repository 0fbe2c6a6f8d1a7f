# frozen_string_literal: true

require_relative "query_test"

# What a hit gives.
class ResultsTest < QueryTest
  def columns = Kind.column_names - ["large"]

  # Tells apart what == does not.
  def exact(value)
    case value
    when Array then value.map { |item| exact(item) }
    when Hash then value.transform_values { |item| exact(item) }
    when String then [value, value.encoding, value.frozen?]
    when Time then [value.class, value.to_r, value.utc?, value.utc_offset, value.zone]
    else [value.class, value]
    end
  end

  def assert_same_as_the_database(&read)
    assert_equal exact(Fenceline.uncached_queries(&read)), exact(until_hits(&read))
  end

  def test_rows_and_column_types_are_the_databases
    assert_same_as_the_database do
      result = connection.select_all(Kind.select(columns).where(id: [1, 2, 3]).order(:id))
      [result.columns, result.rows, result.column_types, result.cast_values]
    end
  end

  def test_columns_that_the_model_does_not_have_are_cast_alike
    aliased = columns.map { |name| "#{name} as other_#{name}" }
    assert_same_as_the_database { Kind.select(aliased).where(id: [1, 2, 3]).order(:id).map(&:attributes) }
    assert_same_as_the_database { Kind.select(columns).find(1).attributes }
  end

  def test_columns_of_one_name_are_kept_apart
    assert_same_as_the_database do
      connection.select_all("select day as a, document as a, id as a from #{Kind.table_name} where id = 1").cast_values
    end
  end

  def test_each_kind_of_parameter_is_part_of_the_key
    row = Kind.select(columns).find(1)
    others = { price: 2, ratio: 0.2, flag: false, bytes: "\x00\xfe".b, words_text: "kleiner", day: row.day + 1,
               moment: row.moment + 1e-3, mood: "sad" }
    others.each do |column, other|
      found = [row[column], other].map { |value| until_hits { Kind.where(column => value).ids } }
      assert_equal [[1], []], found, column
    end
  end

  def test_each_hit_has_objects_of_its_own
    read = -> { connection.select_all(Item.where(id: id)) }
    until_hits { read.call }.tap { |result| result.rows.first[1] << " changed" }.rows.clear
    assert_equal([[id, "item", 0]], until_hits { read.call }.rows)
  end

  def test_result_that_is_too_large_is_reported_and_not_sent
    warm
    QueryTest.commands.clear
    2.times { assert_equal(3_000_000, get { Kind.where(id: 1).pick(:large) }.size) }
    assert_equal [true, []], [sent("FL.OVERSIZE").any?, sent("FL.FILL")]
  end

  def results = connection.fenceline_connection.results

  def dump(cell)
    no_types = Fenceline::Queries::Results::TypesSeen.new([], [])
    results.dump(ActiveRecord::Result.new(["a"], [[cell]]), no_types, "h" * 40, 1000)
  end

  def test_damaged_value_is_no_result
    value = dump(Time.at(0).utc)
    assert_equal [[Time.at(0)]], results.load(value).rows
    assert_empty((0...value.bytesize).filter_map { |size| results.load(value.byteslice(0, size)) })
  end

  def test_value_of_an_unknown_class_is_not_stored = assert_nil(dump(Object.new))
end
