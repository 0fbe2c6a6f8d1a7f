# frozen_string_literal: true

module Fenceline
  # The base of this gem's errors. A loader's exceptions are raised unchanged.
  class Error < StandardError; end

  # The value is not cached, and the database must be spared. Fail or degrade the request.
  class Shed < Error
    def initialize(message = "the value is not cached, and the budget for loading it is used up") = super
  end

  # A write or an invalidation did not reach the sidecar. A read never raises this, and calls its loader instead.
  class Unreachable < Error; end

  # A loader read its own key, directly or through other loaders.
  class Recursion < Error; end

  # The sidecar's error, beginning with its code.
  class Refused < Error; end
end
