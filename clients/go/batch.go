package fenceline

import (
	"context"
	"errors"
	"strconv"
	"time"
)

// So many commands go in one request.
const pipeline = 256

// What a loader made of one key.
type loaded struct {
	Row
	err error
}

// It returns an item for each key.
type anyLoader func(ctx context.Context, keys []string) []loaded

// The reading of one key that the process does not hold.
type read struct {
	key    string
	result *Result
	lease  string
	// The result stands if the load fails.
	refreshes bool
	// The flight that it leads, or the one that it waits for.
	own, other *flight
}

// Fills in their results. No key comes twice.
func (c *Client) finish(ctx context.Context, reads []*read, loader anyLoader) {
	c.keeper.want()
	for arrived := now(); len(reads) > 0; {
		c.askAndLoad(ctx, reads, arrived, loader)
		// Its own flights have ended by now, so two batches never wait for each other.
		var again []*read
		for _, r := range reads {
			if r.other == nil {
				continue
			}
			// A load that its own caller gave up on says nothing to the others.
			if r.result.Value, r.result.Err = r.other.wait(ctx); r.result.Err == errAbandoned {
				again = append(again, &read{key: r.key, result: r.result})
			}
		}
		reads = again
	}
}

func (c *Client) askAndLoad(ctx context.Context, reads []*read, arrived time.Duration, loader anyLoader) {
	var unasked, missing []*read
	for _, r := range reads {
		if r.other = c.flights.find(r.key, arrived); r.other == nil {
			unasked = append(unasked, r)
		}
	}
	// Also if the loader panics.
	defer func() {
		for _, r := range unasked {
			if r.own != nil {
				c.flights.land(r.key, r.own)
			}
		}
	}()
	for from := 0; from < len(unasked); from += pipeline {
		some := unasked[from:min(from+pipeline, len(unasked))]
		commands := make([][]string, len(some))
		for i, r := range some {
			commands[i] = []string{"FL.GET", r.key}
		}
		replies, err := c.reads.call(ctx, commands...)
		if err == ErrUnreachable {
			c.unreachable.Add(uint64(len(some)))
			replies, err = make([]any, len(some)), nil
		}
		for i, r := range some {
			if *r.result = (Result{Err: err}); err == nil && c.mustLoad(r, answerOf(replies[i]), arrived) {
				missing = append(missing, r)
			}
		}
	}
	if len(missing) > 0 {
		c.load(ctx, missing, loader)
	}
}

// Takes the sidecar's answer.
func (c *Client) mustLoad(r *read, answer answer, arrived time.Duration) bool {
	*r.result, r.lease = Result{answer.value, answer.err}, answer.lease
	switch answer.kind {
	case found:
		r.refreshes = answer.lease != ""
		if !r.refreshes && answer.err == nil && len(answer.value) <= maxHotValueBytes && c.keeper.isRefused.Load() {
			c.tracker.noteHit(r.key, arrived)
		}
		return r.refreshes
	case proceed, uncached:
		r.own, r.other = c.flights.enter(r.key, arrived)
		if r.own != nil && answer.kind == uncached && !c.limiter.take(now()) {
			r.result.Err, r.own.err = ErrShed, ErrShed
			return false
		}
		return r.own != nil
	case shed:
		r.result.Err, r.other = ErrShed, c.flights.find(r.key, arrived)
	}
	return false
}

// A fill that is refused costs the next reader a miss, and this one nothing.
func (c *Client) load(ctx context.Context, missing []*read, loader anyLoader) {
	keys := make([]string, len(missing))
	for i, r := range missing {
		keys[i] = r.key
	}
	var fills [][]string
	loading, named := withDependencies(ctx)
	for i, row := range loader(loading, keys) {
		r, hasFailed := missing[i], row.err != nil && !errors.Is(row.err, ErrAbsent)
		if row.err != nil {
			row.Row = Row{}
		}
		if !hasFailed || !r.refreshes {
			*r.result = Result{row.Value, row.err}
		}
		if r.own != nil && (row.err == nil || ctx.Err() == nil) {
			r.own.value, r.own.err = row.Value, row.err
		}
		if !hasFailed && r.lease != "" {
			fills = append(fills, fillOf(r, row, named.of(r.key)))
		}
	}
	// A fill may evict, so the sidecar hears of the latest reads first.
	if len(fills) > 0 {
		if report := c.keeper.reportOwn(); len(report.sample) > 0 {
			fills = append([][]string{report.command()}, fills...)
		}
	}
	for from := 0; from < len(fills); from += pipeline {
		_, _ = c.writes.call(ctx, fills[from:min(from+pipeline, len(fills))]...)
	}
}

// A version is of one row, so it says nothing of a value with dependencies.
func fillOf(r *read, row loaded, dependencies []string) []string {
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
