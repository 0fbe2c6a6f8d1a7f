# frozen_string_literal: true

# Serves the application on a free port, which it prints, until its input is closed.
require "webrick"
require_relative "application"

server = WEBrick::HTTPServer.new(BindAddress: "127.0.0.1", Port: 0, AccessLog: [], Logger: WEBrick::Log.new(nil, 0))
server.mount("/", Rack::Handler::WEBrick, Shop)
puts server.config[:Port]
$stdout.flush
Thread.new { $stdin.read && exit!(0) }
server.start
