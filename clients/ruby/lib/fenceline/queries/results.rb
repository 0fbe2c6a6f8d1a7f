# frozen_string_literal: true

require "bigdecimal"
require "date"

module Fenceline
  module Queries
    # Turns one connection's results into cached values, and back.
    #
    # A value is the sidecar's header, the size of a layout, the layout, and the rows. The layout has the columns' names
    # and the database's ids of their types. Many results have the same one, so layouts are remembered.
    class Results
      # Part of every key. Raise it when the encoding changes.
      FORMAT = 1
      HEADER_BYTES = 40
      LAYOUT_AT = HEADER_BYTES + 4
      LAYOUT_SIZE = "@#{HEADER_BYTES}N".freeze
      MAX_LAYOUTS = 256
      OTHER_CLASSES = [TrueClass, FalseClass, Date, BigDecimal, Float].freeze
      NANOSECONDS = 1_000_000_000

      # +times+ has the indexes of the columns that hold times, which Marshal is slow to load.
      Layout = Struct.new(:columns, :types, :times, :frozen_names) do
        def result(rows)
          names = frozen_names ? columns.dup : columns.map(&:dup)
          ActiveRecord::Result.new(names, rows, types.frozen? ? types : types.dup)
        end
      end

      # The column types that ActiveRecord looked up for a result, and two numbers for each that name it in the
      # database.
      TypesSeen = Struct.new(:types, :ids) do
        def add(type, oid, modifier)
          types << type
          ids.push(oid, modifier)
        end

        def id_of(wanted) = types.index { |type| type.equal?(wanted) }&.then { |at| ids[2 * at, 2] }
      end

      def initialize(adapter)
        @adapter = adapter
        @layouts = {}
        @dumped_layouts = {}
      end

      # The value, or :oversize, or nil if the result holds something that would not come back the same.
      def dump(result, types_seen, header, max_bytes)
        return :oversize if result.rows.size * result.columns.size > max_bytes

        times = survey(result.rows, max_bytes)
        return times unless times.is_a?(Array)
        return unless (layout = dumped_layout(result, types_seen, times))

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
      rescue ArgumentError, NameError, RangeError, TypeError
        nil
      end

      private

      # The sidecar is trusted as any of Rails' cache stores is.
      def unmarshal(bytes) = Marshal.load(bytes) # rubocop:disable Security/MarshalLoad

      # The indexes of the columns with times, or else as +dump+. It stops as soon as the strings are too long.
      def survey(rows, room)
        times = []
        rows.each do |row|
          row.each_index do |at|
            case (cell = row[at])
            when Integer, nil then next
            when String then return :oversize if (room -= cell.bytesize).negative?
            when Time then times[at] = at
            else return nil unless OTHER_CLASSES.include?(cell.class)
            end
          end
        end
        times.compact
      end

      def dumped_layout(result, seen, times)
        @dumped_layouts.shift if @dumped_layouts.size >= MAX_LAYOUTS
        @dumped_layouts[[result.columns.join("\0"), seen.ids.pack("q*"), times.pack("N*")]] ||= begin
          types = result.column_types.transform_values { |type| seen.id_of(type) }
          frozen = [result.columns.first, result.column_types].map(&:frozen?)
          Marshal.dump([result.columns, types, times, *frozen]) if types.values.all?
        end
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
