// Reads keys through the socket: asks the sidecar, loads, fills, and waits for other callers' loads.

package fenceline

import (
	"context"
	"errors"
	"strconv"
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
	// The key hit and is being refreshed, so the cached result is kept if the load fails.
	refreshes bool
	// The flight that this read leads, or the one that it waits for.
	led, joined *flight
}

// Sets the result of every read. The keys must be distinct.
func (c *Client) readAll(ctx context.Context, reads []*read, loader batchLoader) {
	c.session.requestMap()
	for arrived := now(); len(reads) > 0; {
		c.askAndLoad(ctx, reads, arrived, loader)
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

func (c *Client) askAndLoad(ctx context.Context, reads []*read, arrived time.Duration, loader batchLoader) {
	var toAsk, missing []*read
	for _, r := range reads {
		if r.joined = c.flights.find(r.key, arrived); r.joined == nil {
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
	for from := 0; from < len(toAsk); from += maxPipeline {
		chunk := toAsk[from:min(from+maxPipeline, len(toAsk))]
		commands := make([][]string, len(chunk))
		for i, r := range chunk {
			commands[i] = []string{"FL.GET", r.key}
		}
		replies, err := c.reads.call(ctx, commands...)
		if err == ErrUnreachable {
			c.unreachable.Add(uint64(len(chunk)))
			replies, err = make([]any, len(chunk)), nil
		}
		for i, r := range chunk {
			if *r.result = (Result{Err: err}); err == nil && c.mustLoad(r, parseLookup(replies[i]), arrived) {
				missing = append(missing, r)
			}
		}
	}
	if len(missing) > 0 {
		c.load(ctx, missing, loader)
	}
}

// Applies the sidecar's reply to a read, and reports whether the key goes to the loader.
func (c *Client) mustLoad(r *read, lookup lookup, arrived time.Duration) bool {
	*r.result, r.lease = Result{lookup.value, lookup.err}, lookup.lease
	switch lookup.kind {
	case found:
		r.refreshes = lookup.lease != ""
		return r.refreshes
	case proceed, fallThrough:
		r.led, r.joined = c.flights.enter(r.key, arrived)
		if r.led != nil && lookup.kind == fallThrough && !c.limiter.take(now()) {
			r.result.Err, r.led.err = ErrShed, ErrShed
			return false
		}
		return r.led != nil
	case shed:
		r.result.Err, r.joined = ErrShed, c.flights.find(r.key, arrived)
	}
	return false
}

// Calls the loader and sends the fills. Their replies are ignored: a refused fill only costs the next reader a miss.
func (c *Client) load(ctx context.Context, missing []*read, loader batchLoader) {
	keys := make([]string, len(missing))
	for i, r := range missing {
		keys[i] = r.key
	}
	var fills [][]string
	loading, declared := withDependencies(ctx)
	for i, row := range loader(loading, keys) {
		r, hasFailed := missing[i], row.err != nil && !errors.Is(row.err, ErrAbsent)
		if row.err != nil {
			row.Row = Row{}
		}
		if !hasFailed || !r.refreshes {
			*r.result = Result{row.Value, row.err}
		}
		if r.led != nil && (row.err == nil || ctx.Err() == nil) {
			r.led.value, r.led.err = row.Value, row.err
		}
		if !hasFailed && r.lease != "" {
			fills = append(fills, fillCommand(r, row, declared.of(r.key)))
		}
	}
	// A fill may evict, so report the latest reads from the map first.
	if len(fills) > 0 {
		if report := c.session.reportLocal(); len(report.sample) > 0 {
			fills = append([][]string{report.command()}, fills...)
		}
	}
	for from := 0; from < len(fills); from += maxPipeline {
		_, _ = c.writes.call(ctx, fills[from:min(from+maxPipeline, len(fills))]...)
	}
}

// A version belongs to one row, so it is not sent with dependencies.
func fillCommand(r *read, row loaded, dependencies []string) []string {
	words := []string{"FL.SET", r.key, string(row.Value), "LEASE", r.lease}
	if row.err != nil {
		words = append(words, "ABSENT")
	} else if row.Version != nil && len(dependencies) == 0 {
		words = append(words, "VERSION", strconv.FormatInt(*row.Version, 10))
	}
	if len(dependencies) > 0 {
		words = append(append(words, "DEPENDS", strconv.Itoa(len(dependencies))), dependencies...)
	}
	return words
}
