// Follows what statements and transactions do to their connection, their request and the loaders that they are inside.

package fenceline

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"time"
)

// One run of a statement.
type statement struct {
	ctx   context.Context
	scope scope
	sql   string
	args  []driver.NamedValue
	// Nil unless the caller prepared it.
	prepared driver.Stmt
	effect   effect
	// It was prepared under other settings, and may keep them: on MariaDB it still reads the database from before a USE.
	isOutdated bool
	// The sidecar has been asked about it, and has given the tags of all that it reads.
	wasOffered, isJudged bool
}

func (c *conn) statement(ctx context.Context, sql string, args []driver.NamedValue) *statement {
	st := &statement{ctx: ctx, scope: scopeOf(ctx), sql: sql, args: args, effect: effectOf(sql, c.driver.dialect)}
	if t := c.transaction; t != nil && t.ctx != nil && st.scope.request == nil && !st.scope.isNested() {
		// Tx.Exec and Tx.Query pass on no context.
		st.scope = scopeOf(WithToken(t.ctx, st.scope.token))
	}
	return st
}

// Called once the statement has been sent, whatever came of it.
func (c *conn) started(st *statement) {
	c.lastHit = nil
	if st.effect.has(changesSession) {
		// No check runs in a transaction, so the next one also sees what a rollback undoes.
		c.check.forget()
		c.sessionChanges++
	}
	c.isSpoilt = c.isSpoilt || st.effect.has(spoilsSession)
	c.isHeld = c.isHeld || st.effect.has(locks|setsTransaction)
	if st.effect.has(locks) && st.scope.request != nil {
		st.scope.request.hasLocked.Store(true)
	}
	if st.effect.has(begins) && c.transaction == nil {
		c.transaction = &transaction{began: now()}
	}
	if st.effect.has(writes) {
		// Its rows may stay open while the request reads on.
		st.scope.request.noteWrite(c.writeOf(st))
	}
	if t := c.transaction; t != nil {
		t.add(st, c.writeOf(st))
		st.scope.enclosing.addTransaction(t.began, len(t.writes) > 0)
	}
	if st.effect.has(reads) && !st.isJudged {
		st.scope.enclosing.forbidProof()
	}
}

// Called once the statement's rows are closed. A write counts even if it failed, since it may have failed after its commit.
func (c *conn) finished(st *statement, err error) {
	t := c.transaction
	if err != nil {
		t.noteFailure()
		st.scope.enclosing.forbidProof()
	}
	if st.effect.has(writes) {
		st.scope.request.noteWrite(c.writeOf(st))
	}
	if st.effect.has(commits) && t != nil {
		t.noteCommit()
	} else if st.effect.has(commits) {
		// The transaction began unseen, as with MySQL's autocommit off.
		st.scope.request.noteWrite(write{})
	}
	if st.effect.has(ends) && err == nil && t != nil && t.ctx == nil {
		c.transaction = nil
	}
}

func (c *conn) writeOf(st *statement) write {
	if !c.driver.isKnown || st.sql == "" || len(st.sql) > maxStatementBytes {
		return write{}
	}
	return write{&c.connector.client.changes, c.driver.dialect, st.sql}
}

type transaction struct {
	began time.Duration
	// That of BeginTx. Nil if a statement began the transaction.
	ctx context.Context
	// Its statements see what they would see outside it, and it can write nothing. So it counts as none.
	isTransparent bool
	writes        map[requestWrite]struct{}
}

type requestWrite struct {
	request *request
	write   write
}

func (t *transaction) add(st *statement, w write) {
	if st.effect != reads {
		t.isTransparent = false
	}
	if !st.effect.has(writes) {
		return
	}
	entry := requestWrite{st.scope.request, w}
	switch _, isKnown := t.writes[entry]; {
	case t.writes == nil:
		t.writes = map[requestWrite]struct{}{}
	case isKnown:
	case len(t.writes) >= 2*maxLoggedWrites:
		entry = requestWrite{}
	case len(t.writes) >= maxLoggedWrites:
		entry.write = write{}
	}
	t.writes[entry] = struct{}{}
}

// PostgreSQL refuses all further statements, and the cache must not answer them either. The transaction may be nil.
func (t *transaction) noteFailure() {
	if t != nil {
		t.isTransparent = false
	}
}

// Its writes count from now.
func (t *transaction) noteCommit() {
	for entry := range t.writes {
		entry.request.noteWrite(entry.write)
	}
}

func (c *conn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	s, level := scopeOf(ctx), sql.IsolationLevel(options.Isolation)
	// The check comes first, since one that failed inside the transaction would abort it.
	isChecked := (options.ReadOnly && s.usesQueryCache() || s.isNested()) && c.isChecked(ctx)
	isTransparent := isChecked && options.ReadOnly &&
		(level == sql.LevelReadCommitted || level == sql.LevelDefault && c.check.isReadCommitted)
	t := &transaction{began: now(), ctx: ctx, isTransparent: isTransparent && c.transaction == nil}
	inner, err := begin(ctx, c.inner, options)
	if err != nil {
		return nil, err
	}
	if earlier := c.transaction; earlier != nil {
		t.began, t.writes = earlier.began, earlier.writes
	}
	c.transaction, c.lastHit = t, nil
	return tx{inner, c, t}, nil
}

type tx struct {
	inner       driver.Tx
	conn        *conn
	transaction *transaction
}

func (t tx) Commit() error {
	defer t.transaction.noteCommit()
	return t.end(t.inner.Commit())
}

func (t tx) Rollback() error { return t.end(t.inner.Rollback()) }

func (t tx) end(err error) error {
	if t.conn.transaction = nil; err != nil {
		t.conn.check.forget()
	}
	return err
}
