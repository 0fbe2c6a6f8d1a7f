# frozen_string_literal: true

require "date"

module Fenceline
  module Queries
    # A statement's parameters as the sidecar takes them.
    module Parameters
      # A driver converts a string in any other encoding, so the database would get other bytes.
      ENCODINGS = [Encoding::UTF_8, Encoding::US_ASCII, Encoding::BINARY].freeze

      class << self
        # Takes the values that go to the driver. Nil if any is of an unknown type.
        def words(values)
          words = values.map { |value| word(value) }
          words if words.all?
        end

        def plain?(text) = text.encoding == Encoding::UTF_8 || text.ascii_only?

        private

        def word(value)
          case value
          when Integer then "i#{value}"
          when String then "t".b << value.b if ENCODINGS.include?(value.encoding)
          when nil then "n"
          when true, false, Float, Time, Date then "o"
          when Hash then "o" if value.keys == %i[value format] && value[:value].is_a?(String)
          end
        end
      end
    end
  end
end
