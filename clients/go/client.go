// Package fenceline reads through a Fenceline sidecar. It handles leases, versions, STALE answers, the budget and a
// missing sidecar. Concurrent callers of a key share one load, and most hits come from the map: memory that the sidecar
// shares with its clients.
//
// Connector and Middleware cache the queries of database/sql, with no keys and no rules. GetOrLoad caches any other value.
package fenceline

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
)

var (
	// ErrAbsent says that there is no such row. A Loader returns it too, and it is cached like a value.
	ErrAbsent = errors.New("fenceline: there is no such row")
	// ErrShed says that the value is not cached and the database must be spared. Fail or degrade the request.
	ErrShed = errors.New("fenceline: the value is not cached, and the budget for loading it is used up")
	// ErrCycle says that a loader read a key that it is loading, directly or through other loaders.
	ErrCycle = errors.New("fenceline: a loader read a key that it is loading")
	// ErrUnreachable comes only from Invalidate. A read calls its loader instead.
	ErrUnreachable = errors.New("fenceline: the sidecar cannot be reached")
)

// RefusedError is the sidecar's error, beginning with its code.
type RefusedError string

func (e RefusedError) Error() string { return "fenceline: the sidecar answered: " + string(e) }

// Row is what a Loader read.
type Row struct {
	Value []byte
	// Version is the column that the key's rule names as its version, if it names one.
	Version *int64
}

// Loader must read the database when it is called, unless its caller used WithEarlierRead. If its value comes from
// rows that have other keys, it names those with DependsOn.
//
// It may read other cached values, and its own value then ends with them. It must pass those reads the context that
// it was given, or one made from it: a read with any other context cannot be followed. The same goes for the queries that
// it runs through a Connector, and with Complete they stand in for a rule.
type Loader func(ctx context.Context) (Row, error)

// ManyLoader is a Loader for several keys. It leaves out those that have no row. The cached values that it reads
// count for every key.
type ManyLoader func(ctx context.Context, keys []string) (map[string]Row, error)

// Result is what GetOrLoad would have returned for one key.
type Result struct {
	Value []byte
	Err   error
}

// Stats counts since the client was made.
type Stats struct {
	// MapHits counts hits from shared memory.
	MapHits uint64
	// Notices counts copies in shared memory that an invalidation of their key has ended.
	Notices uint64
	// Unreachable counts reads that found no sidecar.
	Unreachable uint64
	// QueryHits counts queries that the cache answered.
	QueryHits uint64
	// QueryMisses counts queries that ran on the database, and whose results were wanted for the cache.
	QueryMisses uint64
}

// Client is safe for concurrent use.
type Client struct {
	reads *pool
	// Separate pools, or a loader's reads and its fill would queue behind the reads that wait for that fill.
	nestedReads *pool
	writes      *pool
	session     *mapSession
	flights     flights
	limiter     limiter
	unreachable atomic.Uint64

	queries    *querySocket
	checkTexts checkTexts
	changes    changes
	routes     routes
	warnings   *warnings
	// The sidecar's max_lag. Zero until a connection has been checked.
	maxLagMs               atomic.Int64
	queryHits, queryMisses atomic.Uint64
}

// New connects on first use, so the sidecar need not be there yet.
func New(options Options) *Client {
	options = options.withDefaults()
	session, warnings := newMapSession(options), &warnings{logged: map[string]bool{}}
	queries := newQuerySocket(options, warnings)
	return &Client{
		session:     session,
		reads:       newPool(options),
		nestedReads: newPool(options),
		writes:      newPool(options),
		flights:     flights{byKey: map[string]*flight{}, epoch: session.epoch},
		limiter:     limiter{perSecond: options.FallThroughPerSecond},
		queries:     queries,
		checkTexts:  checkTexts{byDialect: map[dialect]keptTexts{}},
		changes:     changes{socket: queries},
		routes:      routes{byName: map[string]*route{}},
		warnings:    warnings,
	}
}

// GetOrLoad returns the cached value, or else the loader's, which is then cached. The bytes may be shared
// with other callers, and must not be changed.
func (c *Client) GetOrLoad(ctx context.Context, key string, loader Loader) ([]byte, error) {
	s := scopeOf(ctx)
	if value, ok, err := c.readMap(&s, key); ok {
		return value, err
	}
	var result Result
	c.readAll(ctx, &s, []*read{{key: key, result: &result}}, func(ctx context.Context, _ []string) []loaded {
		row, err := loader(ctx)
		return []loaded{{row, err}}
	})
	return result.Value, result.Err
}

// GetOrLoadMany is like GetOrLoad for each key, with one round trip and one call of the loader for all that need
// them. The loader is called again for keys whose load another call had begun and then gave up.
func (c *Client) GetOrLoadMany(ctx context.Context, keys []string, loader ManyLoader) []Result {
	results, first := make([]Result, len(keys)), map[string]int{}
	s := scopeOf(ctx)
	var reads []*read
	var repeats []int
	for i, key := range keys {
		if _, isRepeat := first[key]; isRepeat {
			repeats = append(repeats, i)
		} else if value, ok, err := c.readMap(&s, key); ok {
			results[i] = Result{value, err}
		} else {
			first[key], reads = i, append(reads, &read{key: key, result: &results[i]})
		}
	}
	if len(reads) == 0 {
		return results
	}
	c.readAll(ctx, &s, reads, func(ctx context.Context, keys []string) []loaded {
		// The loader may sort what it is given.
		rows, err := loader(ctx, slices.Clone(keys))
		items := make([]loaded, len(keys))
		for i, key := range keys {
			row, hasRow := rows[key]
			if items[i] = (loaded{row, err}); err == nil && !hasRow {
				items[i].err = ErrAbsent
			}
		}
		return items
	})
	for _, i := range repeats {
		results[i] = results[first[keys[i]]]
	}
	return results
}

// Reads the key from the map. If ok is false, the sidecar must be asked.
func (c *Client) readMap(s *scope, key string) (value []byte, ok bool, err error) {
	if !s.mayShare() {
		return nil, false, nil
	}
	hit, ok := c.session.get(key)
	if hit.isAbsent {
		err = ErrAbsent
	}
	return hit.value, ok, err
}

// Invalidate drops the key, and the values that depend on it, in this pod at once and then in the others. Call it
// after a commit to read your own write. It returns the position on the bus, for Token.WithPosition, or "" if the
// invalidation is only queued for it. Under Middleware the user's token gets that position by itself.
func (c *Client) Invalidate(ctx context.Context, key string) (string, error) {
	replies, err := c.writes.call(ctx, []string{"FL.DEL", key})
	c.flights.forgetAll()
	if err != nil {
		// The map of a sidecar that has just died would serve the old value for up to 200 ms more.
		c.session.detach()
		return "", err
	} else if refusal, ok := replies[0].(RefusedError); ok {
		return "", refusal
	}
	position := textOf(replies[0])
	if request := scopeOf(ctx).request; request != nil {
		request.notePosition(position)
	}
	return position, nil
}

// Stats returns the counts so far.
func (c *Client) Stats() Stats {
	mapHits, ended := c.session.counts()
	return Stats{
		MapHits:     mapHits,
		Notices:     ended,
		Unreachable: c.unreachable.Load(),
		QueryHits:   c.queryHits.Load(),
		QueryMisses: c.queryMisses.Load(),
	}
}

// Close ends the connections, and unmaps the shared memory. Later reads act as if there were no sidecar.
func (c *Client) Close() {
	c.reads.close()
	c.nestedReads.close()
	c.writes.close()
	c.queries.pool.close()
	c.session.close()
}
