// Has a connection show that it leads to a database whose changes the sidecar hears of, and that it is not far behind.

package fenceline

import (
	"context"
	"crypto/sha256"
	"sync"
	"time"
)

const (
	checkTextsLife    = 10 * time.Second
	pauseAfterRefusal = 5 * time.Second
	pauseAfterError   = 30 * time.Second
)

// What a connection's last check found.
type check struct {
	validUntil, pausedUntil time.Duration
	// Whether it has been checked before, and whether its session may have changed since it was opened.
	wasTried, isChanged bool

	// Stands for the source, the role, the search path and other settings.
	context string
	maxLag  time.Duration
	// The isolation level of a transaction that asks for none.
	isReadCommitted bool
	decoding        *decoding
	// A digest of the context and the decoding, with which each key's hash begins.
	keySeed [sha256.Size]byte
}

func (c *check) isValid() bool { return now() < c.validUntil }

func (c *check) forget() { c.validUntil, c.isChanged = 0, true }

// Checks the connection if that is due and possible.
func (c *conn) isChecked(ctx context.Context) bool {
	client := c.connector.client
	if !c.driver.isKnown {
		client.warnings.once("driver", "the connections of "+c.driver.name+" are not known. "+
			"Wrap the connector of pgx/v5/stdlib, lib/pq or go-sql-driver/mysql itself, and put other wrappers outside.")
		return false
	} else if c.isSpoilt || c.isHeld || c.openRows > 0 {
		return false
	} else if c.check.isValid() {
		return true
	}
	if !c.check.wasTried {
		c.check.pausedUntil = time.Duration(c.connector.pausedUntil.Load())
	}
	if c.transaction != nil || now() < c.check.pausedUntil || !client.queries.isUp() {
		return false
	}
	if pause := c.runCheck(ctx); pause > 0 {
		if c.check.pausedUntil = now() + pause; !c.check.isChanged {
			c.connector.pausedUntil.Store(int64(c.check.pausedUntil))
		}
	}
	return c.check.isValid()
}

// Tries each source's statement. Returns how long to wait before the next check, if this one was refused.
func (c *conn) runCheck(ctx context.Context) (pause time.Duration) {
	client := c.connector.client
	var refusal []any
	var failure error
	for _, sql := range client.checkTexts.of(ctx, client.queries, c.driver.dialect) {
		c.check.wasTried = true
		row, err := queryOneRow(ctx, c.inner, sql)
		if err != nil {
			failure = err
			continue
		}
		asked := now()
		reply := client.queries.call(ctx, []string{"FL.CHECK", string(c.driver.dialect), textOf(row[0])})
		if items, ok := replyOfKind(reply, "ok", 5); ok {
			return c.accept(ctx, items, asked)
		} else if reply == nil {
			// The socket itself holds back further checks.
			return 0
		} else if refusal, ok = replyOfKind(reply, "refused", 2); !ok {
			return pauseAfterRefusal
		}
	}
	switch {
	case refusal != nil:
		client.warnings.once(textOf(refusal[0]), textOf(refusal[1]))
		return pauseAfterRefusal
	case failure == nil || ctx.Err() != nil || c.Ping(ctx) != nil:
		// A broken connection says nothing of its database.
		return 0
	}
	reply := client.queries.call(ctx, []string{"FL.CHECK", string(c.driver.dialect), ""})
	if refusal, ok := replyOfKind(reply, "refused", 2); ok {
		client.warnings.once(textOf(refusal[0]), textOf(refusal[1]), "error", failure)
	}
	return pauseAfterError
}

// Takes the context, valid_ms, max_lag_ms, is_read_committed and is_autocommit.
func (c *conn) accept(ctx context.Context, items []any, asked time.Duration) (pause time.Duration) {
	client, context := c.connector.client, textOf(items[0])
	validMs, _ := items[1].(int64)
	maxLagMs, _ := items[2].(int64)
	if c.check.isReadCommitted = items[3] == int64(1); items[4] != int64(1) {
		client.warnings.once("autocommit", "autocommit is off, so each statement is part of a transaction. Turn it on.")
		return pauseAfterRefusal
	}
	if c.check.decoding == nil || context != c.check.context {
		decoding, err := probeDecoding(ctx, c.inner, c.driver)
		if err != nil && ctx.Err() != nil {
			return 0
		} else if err != nil {
			client.warnings.once("settings", err.Error())
			return pauseAfterRefusal
		}
		c.check.context, c.check.decoding = context, decoding
		c.check.keySeed = sha256.Sum256(append(decoding.digest[:], context...))
	}
	c.check.validUntil = asked + time.Duration(validMs)*time.Millisecond
	c.check.maxLag = time.Duration(maxLagMs) * time.Millisecond
	client.maxLagMs.Store(maxLagMs)
	return 0
}

// The statements that check a connection, one for each source.
type checkTexts struct {
	mutex     sync.Mutex
	byDialect map[dialect]keptTexts
}

type keptTexts struct {
	texts []string
	until time.Duration
}

func (c *checkTexts) of(ctx context.Context, socket *querySocket, d dialect) []string {
	c.mutex.Lock()
	kept := c.byDialect[d]
	c.mutex.Unlock()
	if now() < kept.until {
		return kept.texts
	}
	reply := socket.call(ctx, []string{"FL.CHECK", string(d)})
	if reply == nil {
		return nil
	}
	items, _ := reply.([]any)
	if kept = (keptTexts{textsOf(items), now() + checkTextsLife}); len(items) == 0 {
		// A sidecar that has just started may not have heard of its tables yet.
		kept.until = now() + time.Second
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.byDialect[d] = kept
	return kept.texts
}
