// Wraps a driver's connection and its prepared statements. database/sql makes one call at a time on each connection, also
// for its statements, transactions and rows, so nothing here needs a lock.

package fenceline

import (
	"context"
	"database/sql/driver"
)

type conn struct {
	inner     driver.Conn
	connector *connector
	driver    driverKind
	check     check

	// Nil outside a transaction.
	transaction *transaction
	openRows    int
	// How many statements may have changed its session.
	sessionChanges int
	// It uses no cache until it has been back in the pool, or ever again.
	isHeld, isSpoilt bool
	// Its last statement, if the cache answered that in MySQL's place.
	lastHit *statement
}

// database/sql keeps a connection after a cancelled transaction only if it has both of these interfaces. So the wrapper has
// each only if the driver has.
func newConn(connector *connector, inner driver.Conn) driver.Conn {
	c := &conn{inner: inner, connector: connector, driver: kindOf(inner)}
	_, resets := inner.(driver.SessionResetter)
	validator, validates := inner.(driver.Validator)
	switch {
	case resets && validates:
		return struct {
			resettingConn
			driver.Validator
		}{resettingConn{c}, validator}
	case validates:
		return struct {
			*conn
			driver.Validator
		}{c, validator}
	case resets:
		return resettingConn{c}
	}
	return c
}

type resettingConn struct{ *conn }

func (c resettingConn) ResetSession(ctx context.Context) error {
	if c.isHeld, c.lastHit = false, nil; c.driver.hasResetHook {
		c.check.forget()
	}
	return c.inner.(driver.SessionResetter).ResetSession(ctx)
}

func (c *conn) wrapper() *conn { return c }

func (c *conn) Close() error { return c.inner.Close() }

func (c *conn) Ping(ctx context.Context) error {
	if pinger, ok := c.inner.(driver.Pinger); ok {
		return pinger.Ping(ctx)
	}
	return nil
}

func (c *conn) CheckNamedValue(value *driver.NamedValue) error {
	if !hasDirectPath(c.inner) {
		// The statement will be prepared, and its arguments checked then.
		return nil
	}
	return checkNamedValue(value, c.inner)
}

func (c *conn) QueryContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(c.statement(ctx, sql, args))
}

func (c *conn) ExecContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Result, error) {
	result, err := execDirectly(ctx, c.inner, sql, args)
	if err != driver.ErrSkip {
		c.executed(ctx, sql, err)
	}
	return result, err
}

func (c *conn) executed(ctx context.Context, sql string, err error) {
	st := c.statement(ctx, sql, nil)
	c.started(st)
	c.finished(st, err)
}

func (c *conn) query(st *statement) (driver.Rows, error) {
	hit, recorder := c.consultCache(st)
	if hit != nil {
		return hit, nil
	}
	if st.effect.has(countsRows) && c.lastHit != nil {
		// The server has yet to see the statement that this one asks about.
		if earlier, err := queryOrPrepare(st.ctx, c.inner, c.lastHit.sql, c.lastHit.args); err == nil {
			_ = earlier.Close()
		}
	}
	inner, err := c.run(st)
	if err == driver.ErrSkip {
		return nil, err
	}
	if c.started(st); err != nil {
		c.finished(st, err)
		return nil, err
	}
	c.openRows++
	recorder.begin(inner)
	return &rows{fullRows: fullRows{inner}, conn: c, statement: st, recorder: recorder}, nil
}

func (c *conn) run(st *statement) (driver.Rows, error) {
	switch {
	case st.prepared != nil:
		return queryPrepared(st.ctx, st.prepared, st.args)
	case st.wasOffered:
		// After ErrSkip it would come back as a prepared statement, and be offered to the sidecar again.
		return queryOrPrepare(st.ctx, c.inner, st.sql, st.args)
	}
	return queryDirectly(st.ctx, c.inner, st.sql, st.args)
}

func (c *conn) Prepare(sql string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), sql)
}

func (c *conn) PrepareContext(ctx context.Context, sql string) (driver.Stmt, error) {
	inner, err := prepare(ctx, c.inner, sql)
	if err != nil {
		c.transaction.noteFailure()
		return nil, err
	}
	s := &stmt{inner, c, sql, c.sessionChanges}
	if converter, ok := inner.(driver.ColumnConverter); ok {
		return convertingStmt{s, converter}, nil
	}
	return s, nil
}

type stmt struct {
	inner driver.Stmt
	conn  *conn
	sql   string
	// That of its connection when it was prepared.
	sessionChanges int
}

type convertingStmt struct {
	*stmt
	converter driver.ColumnConverter
}

func (s convertingStmt) ColumnConverter(index int) driver.ValueConverter {
	return s.converter.ColumnConverter(index)
}

func (s *stmt) Close() error { return s.inner.Close() }

func (s *stmt) NumInput() int { return s.inner.NumInput() }

func (s *stmt) CheckNamedValue(value *driver.NamedValue) error {
	return checkNamedValue(value, s.inner, s.conn.inner)
}

func (s *stmt) Exec(args []driver.Value) (driver.Result, error) {
	return s.ExecContext(context.Background(), numbered(args))
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	result, err := execPrepared(ctx, s.inner, args)
	s.conn.executed(ctx, s.sql, err)
	return result, err
}

func (s *stmt) Query(args []driver.Value) (driver.Rows, error) {
	return s.QueryContext(context.Background(), numbered(args))
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	st := s.conn.statement(ctx, s.sql, args)
	st.prepared = s.inner
	st.isOutdated = s.sessionChanges != s.conn.sessionChanges
	return s.conn.query(st)
}
