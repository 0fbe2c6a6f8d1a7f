# frozen_string_literal: true

require "bigdecimal"
require "date"

module Fenceline
  module Queries
    # Turns one connection's results into cached values, and back.
    #
    # A value is the sidecar's header, the size of a layout, the layout, and the rows. The layout has the columns' names
    # and the database's ids of their types. It is the same for many results, so each is decoded only once.
    class Results
      # Part of every key. Raise it when the encoding changes.
      FORMAT = 1
      HEADER_BYTES = 40
      LAYOUT_AT = HEADER_BYTES + 4
      LAYOUT_SIZE = "@#{HEADER_BYTES}N".freeze
      MAX_LAYOUTS = 256
      NANOSECONDS = 1_000_000_000

      # +times+ has the indexes of the columns that hold times, which Marshal is slow to load.
      Layout = Struct.new(:columns, :types, :times, :frozen_names) do
        def result(rows)
          names = frozen_names ? columns.dup : columns.map(&:dup)
          ActiveRecord::Result.new(names, rows, types.frozen? ? types : types.dup)
        end
      end

      def initialize(adapter)
        @adapter = adapter
        @layouts = {}
      end

      # The value, or :oversize, or nil if the result holds something that would not come back the same. +type_ids+ is
      # a hash by column type.
      def dump(result, type_ids, header, max_bytes)
        return :oversize if result.rows.size * result.columns.size > max_bytes

        times = survey(result.rows, max_bytes)
        return times unless times.is_a?(Array)
        return unless (layout = dump_layout(result, type_ids, times))

        value = [header, layout.bytesize, layout, Marshal.dump(pack_times(result.rows, times))].pack("a*Na*a*")
        value.bytesize > max_bytes ? :oversize : value
      end

      # Nil if the value is damaged.
      def load(value)
        size = value.unpack1(LAYOUT_SIZE)
        bytes = value.byteslice(LAYOUT_AT, size)
        layout = @layouts[bytes] || load_layout(bytes)
        rows = unmarshal(value.byteslice(LAYOUT_AT + size, value.bytesize))
        layout.times.each { |at| rows.each { |row| row[at] = unpack_time(row[at]) } }
        layout.result(rows)
      rescue TypeError, ArgumentError, NoMethodError
        nil
      end

      private

      # The sidecar is trusted as any of Rails' cache stores is.
      def unmarshal(bytes) = Marshal.load(bytes) # rubocop:disable Security/MarshalLoad

      # The indexes of the columns with times, or else as +dump+. It stops as soon as the strings are too long.
      def survey(rows, room)
        times = []
        rows.each do |row|
          row.each_with_index do |cell, at|
            case cell
            when Integer, nil, true, false, Float, Date, BigDecimal then next
            when String then return :oversize if (room -= cell.bytesize).negative?
            when Time then times[at] = at
            else return nil
            end
          end
        end
        times.compact
      end

      def dump_layout(result, type_ids, times)
        types = result.column_types.transform_values { |type| type_ids[type] }
        return unless types.values.all?

        Marshal.dump([result.columns, types, times, result.columns.first.frozen?, result.column_types.frozen?])
      end

      def load_layout(bytes)
        columns, ids, times, frozen_names, frozen_types = unmarshal(bytes)
        types = ids.to_h { |column, (oid, modifier)| [column, @adapter.send(:get_oid_type, oid, modifier, column)] }
        @layouts.shift if @layouts.size >= MAX_LAYOUTS
        @layouts[bytes] = Layout.new(columns.map(&:-@), frozen_types ? types.freeze : types, times, frozen_names)
      end

      def pack_times(rows, times)
        return rows if times.empty?

        rows.map(&:dup).each { |row| times.each { |at| row[at] = pack_time(row[at]) } }
      end

      # Nanoseconds, with an offset or nil for local time unless it is in UTC. A column of times can also hold nil, and
      # text or a Float for an infinity.
      def pack_time(time)
        return time unless time.is_a?(Time)

        count = (time.to_i * NANOSECONDS) + time.nsec
        time.utc? ? count : [count, (time.utc_offset unless time.zone)]
      end

      def unpack_time(packed)
        case packed
        when Integer then time_at(packed).utc
        when Array then packed.last ? time_at(packed.first).localtime(packed.last) : time_at(packed.first)
        else packed
        end
      end

      def time_at(count) = Time.at(count / NANOSECONDS, count % NANOSECONDS, :nsec)
    end
  end
end
