# frozen_string_literal: true

# The application in the other pod. Each line of input names a cookie, a model and a row, which a GET reads.
require_relative "application"

$stdout.sync = true
puts "started"
$stdin.each_line do |line|
  user = User.new
  user.cookie, model, id = JSON.parse(line)
  row = user.request("GET", 0) { model.constantize.find_by(id: id) }
  puts JSON.generate([user.outcomes.last, row&.attributes])
end
