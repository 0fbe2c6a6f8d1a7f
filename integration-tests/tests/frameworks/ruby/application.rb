# frozen_string_literal: true

# A small ActiveRecord script, which answers GET /item/1 and GET /many/1. The arguments are its port and its database's
# name and port.
require "logger"
require "socket"
require "active_record"

port, name, database_port = ARGV
ActiveRecord::Base.establish_connection("postgres://postgres:postgres@127.0.0.1:#{database_port}/#{name}")
CACHE = ActiveSupport::Cache.lookup_store(:fenceline_store, namespace: "shop")

# Reading a title blocks while the test holds the advisory lock with its id.
class Item < ActiveRecord::Base
  self.table_name = "item"

  def self.title(id) = find(id).title.tap { connection.execute("select pg_advisory_xact_lock_shared(#{id})") }
end

def answer(kind, id)
  return CACHE.fetch(["item", id]) { Item.title(id) } if kind == "item"

  CACHE.fetch_multi(["many", id]) { Item.title(id) }.values.first
end

Socket.tcp_server_loop("127.0.0.1", port) do |peer|
  request = peer.gets("\r\n\r\n")&.match(%r{/(\w+)/(\d+)})
  peer.write("HTTP/1.0 200 OK\r\n\r\n#{answer(request[1], request[2].to_i)}") if request
  peer.close
end
