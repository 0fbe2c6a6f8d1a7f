// Learns which tables each route writes in GET requests. Such a route may write back what it read, so it must read those
// tables from the database.

package fenceline

import (
	"context"
	"sync"
	"time"
)

const (
	// The most routes that are told apart. Further ones count as one.
	maxRoutes = 4096
	// How long a route uses no query cache after a write whose tables the sidecar did not tell.
	routeDoubt = time.Minute
)

type routes struct {
	mutex    sync.Mutex
	byName   map[string]*route
	overflow route
}

func (r *routes) named(name string) *route {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.byName[name] == nil {
		if len(r.byName) >= maxRoutes {
			return &r.overflow
		}
		r.byName[name] = &route{}
	}
	return r.byName[name]
}

type route struct {
	mutex        sync.Mutex
	written      tableSet
	doubtedUntil time.Duration
}

// Takes the writes of a safe request that has ended.
func (r *route) learn(ctx context.Context, writes *writeLog) {
	token, isAnswered := writes.since(ctx, 0)
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if isAnswered {
		r.written = r.written.union(token.tables())
	} else {
		r.doubtedUntil = now() + routeDoubt
	}
}

// The tables that it does not read from the cache. The route may be nil.
func (r *route) excluded() tableSet {
	if r == nil {
		return tableSet{}
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if now() < r.doubtedUntil {
		return allTables
	}
	return r.written
}
