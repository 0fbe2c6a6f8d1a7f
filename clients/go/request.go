// What one request or job has written, locked and read from the query cache.

package fenceline

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// WithQueryCache returns a context whose plain SELECTs use the query cache, as those of a GET request do. Outside
// Middleware it also begins a scope, whose reads show its own writes. So call it once for each job, not for each query.
func WithQueryCache(ctx context.Context) context.Context { return withQueries(ctx, true) }

// WithoutQueryCache returns a context whose queries all go to the database. Use it for a read that decides a write.
// Outside Middleware it also begins a scope, as WithQueryCache does.
func WithoutQueryCache(ctx context.Context) context.Context { return withQueries(ctx, false) }

func withQueries(ctx context.Context, areCached bool) context.Context {
	s := scopeOf(ctx)
	if s.wantsQueryCache = areCached; s.request == nil {
		s.request = &request{began: now()}
	}
	return s.attach(ctx)
}

// NoteCommit tells the context's scope of a commit that did not pass through a Connector. It counts for all tables.
func NoteCommit(ctx context.Context) { scopeOf(ctx).request.noteWrite(write{}) }

// TokenOf returns a token for the writes that the context's reads show: those of its scope, and of any token that it was
// given. Hand it to a job, for WithToken.
func TokenOf(ctx context.Context) Token {
	s := scopeOf(ctx)
	return s.tokenByTable(ctx, commitLifeMs*time.Millisecond)
}

// One request or job, which may use several goroutines.
type request struct {
	began time.Duration
	// Nil unless Middleware began it.
	route *route
	// Its reads must now show what the lock's last holder wrote.
	hasLocked atomic.Bool
	writes    writeLog
	// The positions of its invalidations.
	invalidated atomic.Pointer[Token]

	mutex sync.Mutex
	// When the oldest of its query hits counts as read. Zero if it had none.
	oldestHit time.Time
}

// The writes whose context had no scope, as with DB.Exec. Each may be the work of any request that was under way.
var strayWrites writeLog

// The request may be nil.
func (r *request) noteWrite(w write) {
	if r == nil {
		strayWrites.note(w)
	} else {
		r.writes.note(w)
	}
}

func (r *request) notePosition(position string) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	token := Token{position: r.token().position}.WithPosition(position)
	r.invalidated.Store(&token)
}

func (r *request) noteHit(age time.Duration) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if at := time.Now().Add(-age); r.oldestHit.IsZero() || at.Before(r.oldestHit) {
		r.oldestHit = at
	}
}

// The earlier of that time and the request's oldest query hit.
func (r *request) earliestRead(at time.Time) time.Time {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if !r.oldestHit.IsZero() && r.oldestHit.Before(at) {
		return r.oldestHit
	}
	return at
}

// Its last commit, for all tables, and its invalidations.
func (r *request) token() Token {
	token := Token{committedMs: r.writes.lastMs.Load()}
	if invalidated := r.invalidated.Load(); invalidated != nil {
		token.position = invalidated.position
	}
	return token
}

// The user's writes, with the tables of those that are at most maxLag old. It may have to ask the sidecar for them.
func (s *scope) tokenByTable(ctx context.Context, maxLag time.Duration) Token {
	token := s.token
	if unixMs()-token.committedMs > maxLag.Milliseconds() {
		token = token.withTables(tableSet{})
	}
	if r := s.request; r != nil {
		from := max(r.began, now()-maxLag)
		own, _ := r.writes.since(ctx, from)
		stray, _ := strayWrites.since(ctx, from)
		token = token.Merge(r.token().withTables(tableSet{})).Merge(own).Merge(stray)
	}
	return token
}
