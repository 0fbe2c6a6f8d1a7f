# frozen_string_literal: true

# The query cache on a real database, beside a writer in SQL and another pod.
%w[statements validations results connections sessions own_writes values settings].each do |name|
  require_relative "#{name}_test"
end

abort "EXTENSION is wrong" unless ENV.fetch("EXTENSION") == (!defined?(Fenceline::Map).nil?).to_s
