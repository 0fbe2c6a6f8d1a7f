# frozen_string_literal: true

require_relative "query_test"

# Settings that are wrong, or under which nothing can be cached.
class SettingsTest < QueryTest
  def test_bad_settings_say_what_to_do
    config = Store.config.fenceline
    assert_match "true or false", assert_raises(ArgumentError) { config.queries = "false" }.message
    ["audits", [nil], [""], ["a."]].each do |bad|
      assert_match "list of table names", assert_raises(ArgumentError) { config.exclude_tables = bad }.message
    end
  end

  if Rails::VERSION::MAJOR >= 7
    def test_unknown_query_transformer_turns_the_cache_off
      warm
      ActiveRecord.query_transformers << ->(sql, _) { sql }
      on_new_connections { assert_equal([:bypassed], outcomes { Item.stock(id) }) }
      assert_match "query_transformers", LOG.string
    ensure
      ActiveRecord.query_transformers.pop
    end
  end
end
