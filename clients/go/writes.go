// Remembers writing statements, and asks the sidecar which tables they change only once that matters.

package fenceline

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// The most statements in a log. The oldest then counts for all tables.
	maxLoggedWrites = 64
	// The sidecar does not read a longer statement.
	maxStatementBytes = 64 << 10

	changesLife = time.Minute
	// The most answers that are kept, and the most text. All are then forgotten.
	maxChanges     = 1024
	maxChangeBytes = 1 << 20
)

// A statement that may have written. The zero write stands for any statement.
type write struct {
	changes *changes
	dialect dialect
	sql     string
}

type writeTime struct {
	at     time.Duration
	unixMs int64
}

// When each statement last took effect.
type writeLog struct {
	// Both zero until the first write.
	lastMs, lastAt atomic.Int64

	mutex sync.Mutex
	times map[write]writeTime
}

func (l *writeLog) note(w write) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.times == nil {
		l.times = map[write]writeTime{}
	}
	moment := writeTime{now(), unixMs()}
	l.times[w] = moment
	l.lastMs.Store(moment.unixMs)
	l.lastAt.Store(int64(moment.at))
	for len(l.times) > maxLoggedWrites {
		l.forgetOldest()
	}
}

func (l *writeLog) forgetOldest() {
	var oldest write
	for w, moment := range l.times {
		if w != (write{}) && (oldest == write{} || moment.at < l.times[oldest].at) {
			oldest = w
		}
	}
	if moment := l.times[oldest]; moment.at > l.times[write{}].at {
		l.times[write{}] = moment
	}
	delete(l.times, oldest)
}

// A token for the writes from that time on. If the sidecar did not answer for one of them, it counts for all tables.
func (l *writeLog) since(ctx context.Context, from time.Duration) (token Token, isAnswered bool) {
	if last := l.lastAt.Load(); last == 0 || time.Duration(last) < from {
		return Token{}, true
	}
	var writes []write
	l.mutex.Lock()
	for w, moment := range l.times {
		if moment.at >= from {
			writes, token.committedMs = append(writes, w), max(token.committedMs, moment.unixMs)
		}
	}
	l.mutex.Unlock()
	var tables tableSet
	for _, w := range writes {
		changed, isAnswered := w.tables(ctx)
		if !isAnswered {
			return token, false
		}
		tables = tables.union(changed)
	}
	return token.withTables(tables), true
}

// The sidecar's recent answers to FL.CHANGES.
type changes struct {
	socket *querySocket

	mutex   sync.Mutex
	answers map[write]changedTables
	bytes   int
}

type changedTables struct {
	tables tableSet
	until  time.Duration
}

func (w write) tables(ctx context.Context) (_ tableSet, isAnswered bool) {
	c := w.changes
	if c == nil {
		return allTables, true
	}
	c.mutex.Lock()
	known := c.answers[w]
	c.mutex.Unlock()
	if now() < known.until {
		return known.tables, true
	}
	tables, isAnswered := c.ask(ctx, w)
	if isAnswered {
		c.keep(w, tables)
	}
	return tables, isAnswered
}

// A sidecar that has just started, and knows no tables yet, says "all" of any statement. That is no answer, since a route
// would keep it for good.
func (c *changes) ask(ctx context.Context, w write) (_ tableSet, isAnswered bool) {
	if sources, _ := c.socket.call(ctx, []string{"FL.CHECK", string(w.dialect)}).([]any); len(sources) == 0 {
		return allTables, false
	}
	return parseTables(textOf(c.socket.call(ctx, []string{"FL.CHANGES", string(w.dialect), w.sql})))
}

func (c *changes) keep(w write, tables tableSet) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.bytes += len(w.sql); c.answers == nil || len(c.answers) >= maxChanges || c.bytes > maxChangeBytes {
		c.answers, c.bytes = map[write]changedTables{}, len(w.sql)
	}
	c.answers[w] = changedTables{tables, now() + changesLife}
}
