# frozen_string_literal: true

require_relative "query_test"

# Statements that change what later ones mean in the same database session.
class SessionsTest < QueryTest
  if POSTGRES
    {
      rails: ->(connection) { connection.schema_search_path = "tenant_#{RUN}" },
      set: ->(connection) { connection.execute("set search_path = tenant_#{RUN}") },
      set_config: ->(connection) { connection.select_all("select set_config('search_path', 'tenant_#{RUN}', false)") },
      the_driver: ->(connection) { connection.raw_connection.exec("set search_path = tenant_#{RUN}") },
      a_transaction: ->(connection) { Item.transaction { connection.execute("set search_path = tenant_#{RUN}") } }
    }.each do |way, change|
      define_method("test_search_path_that_is_set_by_#{way}_is_followed_until_a_reset") do
        on_new_connections do
          warm
          change.call(connection)
          assert_equal "tenant", name_and_outcome.first
          connection.reset!
          assert_equal "item", name_and_outcome.first
        end
      end
    end

    def test_role_gets_no_result_that_it_may_not_read
      on_new_connections do
        warm
        connection.execute("set role #{database}_stranger")
        assert_match "permission denied", assert_raises(ActiveRecord::StatementInvalid) { name_and_outcome }.message
      end
    end
  else
    def test_use_is_followed
      on_new_connections do
        warm
        connection.execute("use #{database}_clone")
        assert_never_hits "clone"
      end
    end

    def test_statement_that_was_prepared_in_another_database_stores_nothing_from_there
      on_new_connections(database: "#{database}_clone") do
        post { Item.find(id) }
        connection.execute("use #{database.delete_suffix("_clone")}")
        assert_equal("item", until_hits { Item.find(id).name })
      end
    end

    def test_user_gets_no_result_that_it_may_not_read
      warm
      on_new_connections(username: "stranger") do
        assert_match "denied", assert_raises(ActiveRecord::StatementInvalid) { name_and_outcome }.message
      end
    end

    ["lock tables #{Item.table_name} read", "set autocommit = 0"].each do |statement|
      define_method("test_connection_reads_the_database_after_#{statement.tr(" ", "_")}") do
        on_new_connections do
          warm
          connection.execute(statement)
          assert_never_hits "item"
        end
      end
    end
  end
end
