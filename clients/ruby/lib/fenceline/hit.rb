# frozen_string_literal: true

module Fenceline
  # A value that was read from the cache. One from the database has a +receipt+, and counts as read at +read_at+.
  Hit = Struct.new(:payload, :receipt, :read_at)
end
