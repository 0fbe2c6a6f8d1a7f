// The rows of a hit.

package fenceline

import (
	"database/sql/driver"
	"io"
	"reflect"
)

type column struct {
	typeName                  []byte
	scanType                  reflect.Type
	length, precision, scale  int64
	hasLength, hasPrecision   bool
	isNullable, knowsNullable bool
}

// They share nothing with any other hit.
type cachedRows struct {
	names   []string
	columns []column
	// Those of all rows that are still to be read.
	values []driver.Value
}

func (r *cachedRows) Columns() []string { return r.names }

func (r *cachedRows) Close() error { return nil }

func (r *cachedRows) Next(row []driver.Value) error {
	if len(r.values) == 0 {
		return io.EOF
	}
	copy(row, r.values[:len(r.columns)])
	r.values = r.values[len(r.columns):]
	return nil
}

func (r *cachedRows) ColumnTypeScanType(index int) reflect.Type { return r.columns[index].scanType }

func (r *cachedRows) ColumnTypeDatabaseTypeName(index int) string {
	return string(r.columns[index].typeName)
}

func (r *cachedRows) ColumnTypeLength(index int) (length int64, ok bool) {
	return r.columns[index].length, r.columns[index].hasLength
}

func (r *cachedRows) ColumnTypeNullable(index int) (nullable, ok bool) {
	return r.columns[index].isNullable, r.columns[index].knowsNullable
}

func (r *cachedRows) ColumnTypePrecisionScale(index int) (precision, scale int64, ok bool) {
	return r.columns[index].precision, r.columns[index].scale, r.columns[index].hasPrecision
}
