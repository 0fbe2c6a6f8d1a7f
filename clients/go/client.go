// Package fenceline reads through a Fenceline sidecar. It deals with leases, versions, STALE answers, the
// budget and a missing sidecar, loads each key once at a time, and keeps hot keys in the process.
package fenceline

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"time"
)

var (
	// ErrAbsent says that there is no such row. A Loader returns it too, and it is cached like a value.
	ErrAbsent = errors.New("fenceline: there is no such row")
	// ErrShed says that the value is not cached and the database must be spared. Fail or degrade the request.
	ErrShed = errors.New("fenceline: the value is not cached, and the budget for loading it is used up")
	// ErrUnreachable comes only from Invalidate: a read falls through instead.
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

// Loader must read the database when it is called, not in a transaction that began earlier.
type Loader func(ctx context.Context) (Row, error)

// Stats counts since the client was made.
type Stats struct {
	HotHits uint64
	// Notices are invalidations that the sidecar pushed.
	Notices uint64
	// Unreachable counts reads that found no sidecar.
	Unreachable uint64
}

// Client is safe for concurrent use.
type Client struct {
	reads *pool
	// Apart, or a fill would queue behind the very reads that wait for it.
	writes      *pool
	tracker     *tracker
	flights     flights
	limiter     limiter
	unreachable atomic.Uint64
}

// New connects on first use, so the sidecar need not be there yet.
func New(options Options) *Client {
	options = options.withDefaults()
	return &Client{
		reads:   newPool(options),
		writes:  newPool(options),
		tracker: newTracker(options),
		flights: flights{byKey: map[string]*flight{}},
		limiter: limiter{perSecond: options.FallThroughPerSecond},
	}
}

// GetOrLoad returns the cached value, or else the loader's, which is then cached. The bytes may be shared
// with other callers, and must not be changed.
func (c *Client) GetOrLoad(ctx context.Context, key string, loader Loader) ([]byte, error) {
	arrived := now()
	if value, ok := c.tracker.get(key, arrived); ok {
		return value, nil
	}
	for {
		// A load that its own caller gave up on says nothing to the others.
		if value, err := c.ask(ctx, key, arrived, loader); err != errAbandoned {
			return value, err
		}
	}
}

func (c *Client) ask(ctx context.Context, key string, arrived time.Duration, loader Loader) ([]byte, error) {
	if flight := c.flights.find(key, arrived); flight != nil {
		return flight.wait(ctx)
	}
	reply, err := c.reads.call(ctx, "FL.GET", key)
	answer := answerOf(reply)
	if err == ErrUnreachable {
		c.unreachable.Add(1)
	} else if err != nil {
		return nil, err
	}
	load := func() ([]byte, error) { return c.load(ctx, key, answer.lease, loader) }
	switch answer.kind {
	case found:
		if answer.lease != "" {
			if value, err := load(); err == nil || errors.Is(err, ErrAbsent) {
				return value, err
			}
		} else if answer.err == nil && len(answer.value) <= maxHotValueBytes {
			c.tracker.noteHit(key, arrived)
		}
		return answer.value, answer.err
	case proceed:
		return c.flights.leadOrJoin(ctx, key, arrived, load)
	case shed:
		if flight := c.flights.find(key, arrived); flight != nil {
			return flight.wait(ctx)
		}
		return nil, ErrShed
	case uncached:
		return c.flights.leadOrJoin(ctx, key, arrived, func() ([]byte, error) {
			if !c.limiter.take(now()) {
				return nil, ErrShed
			}
			return load()
		})
	default:
		return nil, answer.err
	}
}

// A fill that is refused costs the next reader a miss, and this one nothing.
func (c *Client) load(ctx context.Context, key, lease string, loader Loader) ([]byte, error) {
	row, err := loader(ctx)
	words := []string{"FL.SET", key, string(row.Value), "LEASE", lease}
	switch {
	case errors.Is(err, ErrAbsent):
		row.Value, words = nil, []string{"FL.SET", key, "", "LEASE", lease, "ABSENT"}
	case err != nil:
		return nil, err
	case row.Version != nil:
		words = append(words, "VERSION", strconv.FormatInt(*row.Version, 10))
	}
	if lease != "" {
		_, _ = c.writes.call(ctx, words...)
	}
	return row.Value, err
}

// Invalidate drops the key in this pod at once, and then in the others. Call it after a commit to read your
// own write. It returns the position on the bus, or "" if the invalidation is only queued for it.
func (c *Client) Invalidate(ctx context.Context, key string) (string, error) {
	reply, err := c.writes.call(ctx, "FL.DEL", key)
	c.flights.forget(key)
	c.tracker.forget(key)
	if refusal, ok := reply.(RefusedError); ok {
		return "", refusal
	}
	position, _ := reply.([]byte)
	return string(position), err
}

// Stats returns the counts so far.
func (c *Client) Stats() Stats {
	return Stats{HotHits: c.tracker.hotHits.Load(), Notices: c.tracker.notices.Load(), Unreachable: c.unreachable.Load()}
}

// Close ends the connections. Later reads fall through.
func (c *Client) Close() {
	c.reads.close()
	c.writes.close()
	c.tracker.close()
}

var start = time.Now()

// On the monotonic clock alone, which is half the cost of time.Now.
func now() time.Duration { return time.Since(start) }
