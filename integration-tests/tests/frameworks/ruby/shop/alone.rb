# frozen_string_literal: true

# ActiveRecord and the store with no application and no scope. The argument is the first of two rows.
require "logger"
require "active_record"
require_relative "world"

ROW = Integer(ARGV.fetch(0))
ActiveRecord::Base.establish_connection(ENV.fetch("PRIMARY_URL"))

# A row with a number that only grows.
class Item < ActiveRecord::Base
  self.table_name = "item"
end

def store
  @store ||= ActiveSupport::Cache.lookup_store(:fenceline_store, socket: World::SOCKETS.first, namespace: "shop")
end

def cached(row) = store.fetch(["item", row]) { Item.find(row).stock }

def stored?(row) = World.pods.first.exists?("shop:item/#{row}")

# The store is first loaded inside a transaction.
Item.transaction do
  Item.where(id: ROW).update_all(stock: -1)
  puts "uncommitted #{cached(ROW)} #{stored?(ROW)}"
  raise ActiveRecord::Rollback
end

Thread.new do
  Item.cache { Item.find(ROW) && World.change(ROW).then { cached(ROW) } }
  puts "query cache #{stored?(ROW)}"
  Item.transaction(isolation: :repeatable_read) { Item.find(ROW) && World.change(ROW).then { cached(ROW) } }
  puts "snapshot #{stored?(ROW)}"
  puts "fill #{cached(ROW + 1)} #{stored?(ROW + 1)}"
  Item.where(id: ROW + 1).update_all(stock: 7)
  puts "own write #{cached(ROW + 1)}"
end.join
