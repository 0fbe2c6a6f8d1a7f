// Wraps a driver's rows, to record them and to learn when their statement has ended.

package fenceline

import (
	"cmp"
	"database/sql/driver"
	"io"
	"reflect"
)

// Gives rows all the optional interfaces. Where the driver lacks one, it answers what database/sql would assume.
type fullRows struct{ driver.Rows }

func (r fullRows) HasNextResultSet() bool {
	sets, ok := r.Rows.(driver.RowsNextResultSet)
	return ok && sets.HasNextResultSet()
}

func (r fullRows) NextResultSet() error {
	if sets, ok := r.Rows.(driver.RowsNextResultSet); ok {
		return sets.NextResultSet()
	}
	return io.EOF
}

func (r fullRows) ColumnTypeScanType(index int) reflect.Type {
	if types, ok := r.Rows.(driver.RowsColumnTypeScanType); ok {
		return types.ColumnTypeScanType(index)
	}
	return reflect.TypeFor[any]()
}

func (r fullRows) ColumnTypeDatabaseTypeName(index int) string {
	if types, ok := r.Rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		return types.ColumnTypeDatabaseTypeName(index)
	}
	return ""
}

func (r fullRows) ColumnTypeLength(index int) (length int64, ok bool) {
	if types, ok := r.Rows.(driver.RowsColumnTypeLength); ok {
		return types.ColumnTypeLength(index)
	}
	return 0, false
}

func (r fullRows) ColumnTypeNullable(index int) (nullable, ok bool) {
	if types, ok := r.Rows.(driver.RowsColumnTypeNullable); ok {
		return types.ColumnTypeNullable(index)
	}
	return false, false
}

func (r fullRows) ColumnTypePrecisionScale(index int) (precision, scale int64, ok bool) {
	if types, ok := r.Rows.(driver.RowsColumnTypePrecisionScale); ok {
		return types.ColumnTypePrecisionScale(index)
	}
	return 0, 0, false
}

// The rows of a statement that ran on the database.
type rows struct {
	fullRows
	conn      *conn
	statement *statement
	// Nil unless the result is to be stored.
	recorder *recorder
	// The first error in reading them.
	err error
}

func (r *rows) Next(row []driver.Value) error {
	err := r.fullRows.Next(row)
	switch {
	case err == nil:
		r.recorder.add(row)
	case err != io.EOF:
		r.err = cmp.Or(r.err, err)
	case r.HasNextResultSet():
		r.recorder = nil
	default:
		r.recorder.end()
	}
	return err
}

func (r *rows) NextResultSet() error {
	r.recorder = nil
	err := r.fullRows.NextResultSet()
	if err != io.EOF {
		r.err = cmp.Or(r.err, err)
	}
	return err
}

func (r *rows) Close() error {
	if r.statement == nil {
		return r.fullRows.Close()
	}
	unseen := r.readRest()
	err := r.fullRows.Close()
	if err == nil && unseen != nil && r.isReportedByClose(unseen) {
		err = unseen
	}
	r.conn.openRows--
	if r.conn.finished(r.statement, cmp.Or(r.err, err)); r.err == nil && err == nil {
		r.recorder.send(r.statement.ctx)
	}
	r.statement = nil
	return err
}

// Records the rows that the caller has left unread, as QueryRow does, since only a whole result can be stored. The driver's
// Close would wait for them anyway.
func (r *rows) readRest() error {
	if r.err != nil || !r.recorder.wantsRows() {
		return nil
	}
	row := make([]driver.Value, len(r.Columns()))
	for r.err == nil && r.recorder.wantsRows() && r.statement.ctx.Err() == nil {
		_ = r.Next(row)
	}
	return r.err
}

// Whether the driver's Close would have returned this error, had it met it itself. It would not have decoded the rows.
func (r *rows) isReportedByClose(err error) bool {
	validator, ok := r.conn.inner.(driver.Validator)
	return isServerError(err) || r.statement.ctx.Err() != nil || ok && !validator.IsValid()
}
