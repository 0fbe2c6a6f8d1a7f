// The wrapper around a driver that it does not know, and that has only the oldest interfaces.

package fenceline

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"io"
	"testing"
)

// Its connections are of a type that belongs to no package.
type oldDriver struct{}

func (oldDriver) Open(string) (driver.Conn, error) { return struct{ driver.Conn }{oldConn{}}, nil }

func init() { sql.Register("old", oldDriver{}) }

type oldConn struct{ driver.Conn }

func (oldConn) Prepare(string) (driver.Stmt, error) { return oldStmt{}, nil }
func (oldConn) Close() error                        { return nil }

// Gives each argument back as a result set of its own.
type oldStmt struct{ fakeStmt }

func (oldStmt) ColumnConverter(int) driver.ValueConverter { return oldStmt{} }

func (oldStmt) ConvertValue(value any) (driver.Value, error) { return fmt.Sprint(value), nil }

func (oldStmt) Query(args []driver.Value) (driver.Rows, error) {
	return &resultSets{fakeRows{args[:1]}, args[1:]}, nil
}

type resultSets struct {
	fakeRows
	later []driver.Value
}

func (r *resultSets) HasNextResultSet() bool { return len(r.later) > 0 }

func (r *resultSets) NextResultSet() error {
	if len(r.later) == 0 {
		return io.EOF
	}
	r.values, r.later = r.later[:1], r.later[1:]
	return nil
}

func TestUnknownDriverBehavesAsWithoutTheWrapperAndIsNotCached(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	var seen [2]string
	for i, db := range []*sql.DB{must(sql.Open("old", "")), must(w.client.OpenDB("old", "", QueryOptions{}))} {
		defer db.Close()
		// Only the statement's converter takes a struct.
		rows := must(db.QueryContext(cached(), "select a from item", struct{ a int }{1}, 2))
		seen[i] = fmt.Sprint(*must(rows.ColumnTypes())[0])
		for hasSet := true; hasSet; hasSet = rows.NextResultSet() {
			for rows.Next() {
				var value string
				seen[i] += fmt.Sprint(rows.Scan(&value), value)
			}
		}
		_, namedErr := db.Query("select a from item", sql.Named("a", 1))
		_, txErr := db.BeginTx(context.Background(), &sql.TxOptions{ReadOnly: true})
		seen[i] += fmt.Sprint(rows.Err(), namedErr, txErr, db.Ping())
	}
	if seen[0] != seen[1] || len(w.sent("FL.CHECK")) != 0 {
		t.Errorf("it gave %q, and sent %q", seen, w.commands)
	}
}

func TestWrapperResetsAndValidatesOnlyIfTheDriverDoes(t *testing.T) {
	type validating struct{ driver.Validator }
	for wanted, inner := range map[[2]bool]driver.Conn{
		{false, false}: oldConn{},
		{true, false}:  &fakeConn{},
		{false, true}: struct {
			oldConn
			validating
		}{},
		{true, true}: struct {
			*fakeConn
			validating
		}{},
	} {
		wrapper := newConn(nil, inner)
		_, resets := wrapper.(driver.SessionResetter)
		if _, validates := wrapper.(driver.Validator); [2]bool{resets, validates} != wanted {
			t.Errorf("%T gave %v, %v", inner, resets, validates)
		}
	}
}
