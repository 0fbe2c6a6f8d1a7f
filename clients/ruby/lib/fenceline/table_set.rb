# frozen_string_literal: true

require "zlib"

module Fenceline
  # A set of tables is an Integer of 256 bits. Tables that share a bit only cost each other hits.
  module TableSet
    NONE = 0
    ALL = (1 << 256) - 1

    # The name may have a schema, which does not count.
    def self.of(name) = 1 << (Zlib.crc32(name.to_s.b.split(".").last.downcase) % 256)

    # The tables that a cached result reads, from its value or its header.
    def self.read_by(header) = header.unpack1("H64").to_i(16)
  end
end
