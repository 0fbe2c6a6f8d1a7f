# frozen_string_literal: true

require_relative "fenceline/client"

# Reads through a Fenceline sidecar. Client handles leases, absent rows, STALE answers, the budget and a missing
# sidecar. ActiveSupport::Cache::FencelineStore is a cache store for Rails.
module Fenceline
end
