// Reads keys through the socket: asks the sidecar, has the misses loaded, and waits for other callers' loads.

package fenceline

import (
	"context"
	"fmt"
	"time"
)

// The most commands in one request.
const maxPipeline = 256

// A loader's result for one key.
type loaded struct {
	Row
	err error
}

// Wraps a Loader or a ManyLoader. It returns one result for each key, in order.
type batchLoader func(ctx context.Context, keys []string) []loaded

// The state of one key's read through the socket.
type read struct {
	key    string
	result *Result
	lease  string
	// How long before the lease the caller first read the database.
	earlierMs int64
	// The key hit and is being refreshed, so the cached result and its receipt are kept if the load fails.
	refreshes bool
	receipt   string
	// The flight that this read leads, or the one that it waits for.
	led, joined *flight
}

// Sets the result of every read. The keys must be distinct.
func (c *Client) readAll(ctx context.Context, s *scope, reads []*read, loader batchLoader) {
	c.session.requestMap()
	for arrived := now(); len(reads) > 0; {
		c.askAndLoad(ctx, s, reads, arrived, loader)
		// The flights that this batch leads have ended by now, so two batches never wait for each other.
		var again []*read
		for _, r := range reads {
			if r.joined == nil {
				continue
			}
			// If the flight's leader gave up, read the key again.
			if r.result.Value, r.result.Err = r.joined.wait(ctx); r.result.Err == errAbandoned {
				again = append(again, &read{key: r.key, result: r.result})
			}
		}
		reads = again
	}
}

func (c *Client) askAndLoad(ctx context.Context, s *scope, reads []*read, arrived time.Duration, loader batchLoader) {
	var toAsk, missing []*read
	for _, r := range reads {
		if s.enclosing.isLoading(c, r.key) {
			r.result.Err = fmt.Errorf("%w: %q", ErrCycle, r.key)
		} else if r.joined = c.findFlight(s, r.key, arrived); r.joined == nil {
			toAsk = append(toAsk, r)
		}
	}
	// Deferred, so that waiters are released even if the loader panics.
	defer func() {
		for _, r := range toAsk {
			if r.led != nil {
				c.flights.finish(r.key, r.led)
			}
		}
	}()
	connections := c.reads
	if s.isNested() {
		connections = c.nestedReads
	}
	for from := 0; from < len(toAsk); from += maxPipeline {
		chunk := toAsk[from:min(from+maxPipeline, len(toAsk))]
		commands := make([][]string, len(chunk))
		for i, r := range chunk {
			commands[i] = s.getCommand(r.key)
		}
		replies, err := connections.call(ctx, commands...)
		if err == ErrUnreachable {
			c.unreachable.Add(uint64(len(chunk)))
			replies, err = make([]any, len(chunk)), nil
		}
		for i, r := range chunk {
			if *r.result = (Result{Err: err}); err == nil && c.mustLoad(s, r, parseLookup(replies[i]), arrived) {
				missing = append(missing, r)
			}
		}
	}
	if len(missing) > 0 {
		c.load(ctx, s, missing, loader)
	}
}

// Applies the sidecar's reply to a read, and reports whether the key goes to the loader.
func (c *Client) mustLoad(s *scope, r *read, lookup lookup, arrived time.Duration) bool {
	*r.result, r.lease, r.earlierMs = Result{lookup.value, lookup.err}, lookup.lease, s.earlierMs()
	switch lookup.kind {
	case found:
		if r.refreshes, r.receipt = lookup.lease != "", lookup.receipt; !r.refreshes {
			s.enclosing.addReceipt(r.receipt)
		}
		return r.refreshes
	case proceed, fallThrough:
		if r.led, r.joined = c.enterFlight(s, r.key, arrived); r.joined != nil {
			return false
		}
		if lookup.kind == fallThrough && !c.limiter.take(now()) {
			if r.result.Err = ErrShed; r.led != nil {
				r.led.err = ErrShed
			}
			return false
		}
		return true
	case shed:
		r.result.Err, r.joined = ErrShed, c.findFlight(s, r.key, arrived)
	}
	return false
}

func (c *Client) findFlight(s *scope, key string, arrived time.Duration) *flight {
	if !s.mayShare() {
		return nil
	}
	return c.flights.find(key, arrived)
}

// If it returns neither flight, the caller loads for itself alone.
func (c *Client) enterFlight(s *scope, key string, arrived time.Duration) (led, joined *flight) {
	// A value from an earlier read may be too old for other callers.
	if s.firstRead != nil {
		return nil, c.findFlight(s, key, arrived)
	}
	if led, joined = c.flights.enter(key, arrived); !s.mayShare() {
		return led, nil
	}
	return led, joined
}
