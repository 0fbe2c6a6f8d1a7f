// The query cache's connections to the sidecar. A query can always go to the database, so it waits only briefly, and not at
// all once the sidecar has failed to answer.

package fenceline

import (
	"context"
	"sync/atomic"
	"time"
)

const queryTimeout = time.Second

type querySocket struct {
	pool     *pool
	warnings *warnings
	// While it is set, only a probe in the background uses the pool.
	isDown    atomic.Bool
	isProbing atomic.Bool
}

func newQuerySocket(options Options, warnings *warnings) *querySocket {
	options.Timeout = min(options.Timeout, queryTimeout)
	return &querySocket{pool: newPool(options), warnings: warnings}
}

// Returns the reply to the last command, or nil if there is none.
func (q *querySocket) call(ctx context.Context, commands ...[]string) any {
	if !q.isUp() || ctx.Err() != nil {
		return nil
	}
	waiting := context.Background()
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < 4*queryTimeout {
		// Most of the caller's time is left for the database.
		var stop context.CancelFunc
		waiting, stop = context.WithTimeout(waiting, time.Until(deadline)/4)
		defer stop()
	}
	replies, err := q.pool.call(waiting, commands...)
	if err != nil {
		q.isDown.Store(true)
		return nil
	}
	return replies[len(replies)-1]
}

// If it is not, this starts a probe.
func (q *querySocket) isUp() bool {
	if !q.isDown.Load() {
		return true
	}
	if q.isProbing.CompareAndSwap(false, true) {
		go func() {
			defer q.isProbing.Store(false)
			if _, err := q.pool.call(context.Background(), []string{"PING"}); err == nil {
				q.isDown.Store(false)
			} else {
				q.warnings.once("no_sidecar", "no sidecar answers at "+q.pool.options.Socket+". Caching resumes when one does.")
				time.Sleep(retryInterval)
			}
		}()
	}
	return false
}

// The text of a string in a reply or a row. It is empty for anything else.
func textOf(value any) string {
	if bytes, ok := value.([]byte); ok {
		return string(bytes)
	}
	text, _ := value.(string)
	return text
}

func textsOf(values []any) []string {
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = textOf(value)
	}
	return texts
}

// The items after the first, if the reply is a list of that kind with at least so many of them.
func replyOfKind(reply any, kind string, least int) ([]any, bool) {
	items, _ := reply.([]any)
	if len(items) <= least || textOf(items[0]) != kind {
		return nil, false
	}
	return items[1:], true
}
