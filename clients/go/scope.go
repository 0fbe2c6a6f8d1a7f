// What a read learns from its context: the user's writes, an earlier database read, and the request and loaders that it is inside.

package fenceline

import (
	"context"
	"slices"
	"time"
)

// WithToken returns a context whose reads show the token's writes, and those of any token that ctx has. Such reads
// use the socket, and share no other caller's load.
func WithToken(ctx context.Context, token Token) context.Context {
	s := scopeOf(ctx)
	s.token = s.token.Merge(token)
	return s.attach(ctx)
}

// WithEarlierRead returns a context whose loaders may use what was read from the database since that time, as in a
// transaction that began then. Take the time before the first query. A value is not cached if its key or a dependency
// has changed since. The scope's hits in the query cache count as such reads too, each with its age.
func WithEarlierRead(ctx context.Context, at time.Time) context.Context {
	s := scopeOf(ctx)
	if s.firstRead == nil || at.Before(*s.firstRead) {
		s.firstRead = &at
	}
	return s.attach(ctx)
}

type scope struct {
	// The writes from before the request.
	token     Token
	firstRead *time.Time
	enclosing enclosingLoads
	// Nil outside Middleware, WithQueryCache and WithoutQueryCache.
	request         *request
	wantsQueryCache bool
}

type scopeKey struct{}

func (s scope) attach(ctx context.Context) context.Context {
	return context.WithValue(ctx, scopeKey{}, &s)
}

// Leaves out a token that has lapsed and loaders that have returned, since a context may outlive both.
func scopeOf(ctx context.Context) scope {
	s, ok := ctx.Value(scopeKey{}).(*scope)
	if !ok {
		return scope{}
	}
	current := *s
	current.token, current.enclosing = s.token.unexpired(), slices.DeleteFunc(slices.Clone(s.enclosing), (*openLoad).hasEnded)
	return current
}

func (s *scope) usesQueryCache() bool { return s.wantsQueryCache && !s.request.hasLocked.Load() }

// The writes that a value other than a query's result must show. Any commit counts, whatever its tables.
func (s *scope) valueToken() Token {
	if s.request != nil {
		if own := s.request.token(); own != (Token{}) {
			return s.token.Merge(own)
		}
	}
	return s.token
}

func (s *scope) isNested() bool { return len(s.enclosing) > 0 }

// Whether the read may take its value from the map or from another caller's load. Neither gives a receipt or is known
// to have a token's writes, and loaders that waited for each other would deadlock.
func (s *scope) mayShare() bool { return !s.isNested() && s.valueToken() == Token{} }

func (s *scope) getCommand(key string) []string {
	words := append([]string{"FL.GET", key}, s.valueToken().options()...)
	if s.isNested() {
		words = append(words, "RECEIPT")
	}
	return words
}

// The value of EARLIER for a lease that has just arrived, rounded up. Zero if there was no earlier read.
func (s *scope) earlierMs() int64 {
	if s.firstRead == nil {
		return 0
	}
	firstRead := *s.firstRead
	if s.request != nil {
		firstRead = s.request.earliestRead(firstRead)
	}
	return max(time.Since(firstRead).Milliseconds()+1, 0)
}
