// How a result is stored: the number of columns, their descriptions, and then each row's values, each after its kind.

package fenceline

import (
	"database/sql"
	"database/sql/driver"
	"encoding/binary"
	"math"
	"reflect"
	"slices"
	"time"
)

// Part of every key. Change it with anything in this file that is stored, including the order of the lists.
const resultFormat = "go-1"

const (
	kindNull = iota
	kindBool
	kindInt64
	kindUint64
	kindFloat32
	kindFloat64
	kindString
	kindBytes
	kindNilBytes
	// In one of the decoding's locations.
	kindTime
	kindTimeAtOffset
)

var scanTypes = []reflect.Type{
	reflect.TypeFor[any](), reflect.TypeFor[*any](), reflect.TypeFor[bool](), reflect.TypeFor[string](),
	reflect.TypeFor[[]byte](), reflect.TypeFor[time.Time](), reflect.TypeFor[float32](), reflect.TypeFor[float64](),
	reflect.TypeFor[int8](), reflect.TypeFor[int16](), reflect.TypeFor[int32](), reflect.TypeFor[int64](),
	reflect.TypeFor[uint8](), reflect.TypeFor[uint16](), reflect.TypeFor[uint32](), reflect.TypeFor[uint64](),
	reflect.TypeFor[sql.RawBytes](), reflect.TypeFor[sql.NullBool](), reflect.TypeFor[sql.NullString](),
	reflect.TypeFor[sql.NullTime](), reflect.TypeFor[sql.NullFloat64](), reflect.TypeFor[sql.NullInt64](),
	reflect.TypeFor[sql.Null[uint64]](),
}

func appendNumbers(to []byte, numbers ...int64) []byte {
	for _, number := range numbers {
		to = binary.AppendVarint(to, number)
	}
	return to
}

func appendText[T string | []byte](to []byte, text T) []byte {
	return append(appendNumbers(to, int64(len(text))), text...)
}

func appendBool(to []byte, isTrue bool) []byte {
	if isTrue {
		return appendNumbers(to, 1)
	}
	return appendNumbers(to, 0)
}

// Without a column, the rows could not be counted.
func appendColumns(to []byte, rows fullRows) (_ []byte, ok bool) {
	names := rows.Columns()
	to = appendNumbers(to, int64(len(names)))
	for i, name := range names {
		scanType := slices.Index(scanTypes, rows.ColumnTypeScanType(i))
		if scanType < 0 {
			return to, false
		}
		length, hasLength := rows.ColumnTypeLength(i)
		precision, scale, hasPrecision := rows.ColumnTypePrecisionScale(i)
		isNullable, knowsNullable := rows.ColumnTypeNullable(i)
		to = appendText(appendText(to, name), rows.ColumnTypeDatabaseTypeName(i))
		to = appendNumbers(to, int64(scanType), length, precision, scale)
		for _, flag := range []bool{hasLength, hasPrecision, isNullable, knowsNullable} {
			to = appendBool(to, flag)
		}
	}
	return to, len(names) > 0
}

func appendValue(to []byte, value driver.Value, d *decoding) (_ []byte, ok bool) {
	switch value := value.(type) {
	case nil:
		return appendNumbers(to, kindNull), true
	case bool:
		return appendBool(appendNumbers(to, kindBool), value), true
	case int64:
		return appendNumbers(to, kindInt64, value), true
	case uint64:
		return appendNumbers(to, kindUint64, int64(value)), true
	case float32:
		return appendNumbers(to, kindFloat32, int64(math.Float32bits(value))), true
	case float64:
		return appendNumbers(to, kindFloat64, int64(math.Float64bits(value))), true
	case string:
		return appendText(appendNumbers(to, kindString), value), true
	case []byte:
		if value == nil {
			return appendNumbers(to, kindNilBytes), true
		}
		return appendText(appendNumbers(to, kindBytes), value), true
	case time.Time:
		return appendTime(to, value, d)
	}
	return to, false
}

func appendTime(to []byte, moment time.Time, d *decoding) (_ []byte, ok bool) {
	seconds, nanoseconds, location := moment.Unix(), int64(moment.Nanosecond()), moment.Location()
	name, offset := moment.Zone()
	index := slices.Index(d.locations, location)
	if index < 0 {
		// lib/pq loads the session's location anew each time that it is set.
		index = slices.IndexFunc(d.locations, func(known *time.Location) bool {
			_, knownOffset := moment.In(known).Zone()
			return known.String() == location.String() && knownOffset == offset
		})
	}
	if index >= 0 {
		return appendNumbers(to, kindTime, seconds, nanoseconds, int64(index)), true
	}
	from, until := moment.ZoneBounds()
	isFixed := from.IsZero() && until.IsZero() && name == location.String()
	return appendText(appendNumbers(to, kindTimeAtOffset, seconds, nanoseconds, int64(offset)), name), isFixed
}

// Returns nil if the bytes are not a result. The rows keep parts of them.
func decodeResult(bytes []byte, d *decoding) *cachedRows {
	r := resultReader{rest: bytes, decoding: d}
	count := r.below(len(bytes))
	rows := &cachedRows{names: make([]string, count), columns: make([]column, count)}
	for i := range rows.columns {
		rows.names[i] = string(r.bytes())
		rows.columns[i] = column{
			typeName: r.bytes(), scanType: scanTypes[r.below(len(scanTypes))],
			length: r.number(), precision: r.number(), scale: r.number(),
			hasLength: r.bool(), hasPrecision: r.bool(), isNullable: r.bool(), knowsNullable: r.bool(),
		}
	}
	for rows.values = make([]driver.Value, 0, count); len(r.rest) > 0; {
		rows.values = append(rows.values, r.value())
	}
	if r.hasFailed || count == 0 || len(rows.values)%count != 0 {
		return nil
	}
	return rows
}

// After a failure it reads zeros.
type resultReader struct {
	rest      []byte
	decoding  *decoding
	hasFailed bool
}

func (r *resultReader) fail() { r.rest, r.hasFailed = nil, true }

func (r *resultReader) number() int64 {
	number, length := binary.Varint(r.rest)
	if length <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[length:]
	return number
}

func (r *resultReader) below(limit int) int {
	if number := r.number(); 0 <= number && number < int64(limit) {
		return int(number)
	}
	r.fail()
	return 0
}

func (r *resultReader) bool() bool { return r.number() != 0 }

func (r *resultReader) bytes() (bytes []byte) {
	if length := r.below(len(r.rest)); length <= len(r.rest) {
		bytes, r.rest = r.rest[:length:length], r.rest[length:]
	} else {
		r.fail()
	}
	return bytes
}

func (r *resultReader) value() driver.Value {
	switch r.number() {
	case kindNull:
		return nil
	case kindBool:
		return r.bool()
	case kindInt64:
		return r.number()
	case kindUint64:
		return uint64(r.number())
	case kindFloat32:
		return math.Float32frombits(uint32(r.number()))
	case kindFloat64:
		return math.Float64frombits(uint64(r.number()))
	case kindString:
		return string(r.bytes())
	case kindBytes:
		return r.bytes()
	case kindNilBytes:
		return []byte(nil)
	case kindTime:
		return time.Unix(r.number(), r.number()).In(r.decoding.locations[r.below(len(r.decoding.locations))])
	case kindTimeAtOffset:
		moment, offset := time.Unix(r.number(), r.number()), r.number()
		return moment.In(time.FixedZone(string(r.bytes()), int(offset)))
	}
	r.fail()
	return nil
}
