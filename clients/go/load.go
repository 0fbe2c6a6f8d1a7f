// Calls a loader, and fills the keys with what it read.

package fenceline

import (
	"context"
	"errors"
	"strconv"
)

func (c *Client) load(ctx context.Context, s *scope, missing []*read, loader batchLoader) {
	keys := make([]string, len(missing))
	for i, r := range missing {
		keys[i] = r.key
	}
	loading, open := c.beginLoad(ctx, *s, keys)
	// Also if the loader panics.
	defer open.end()
	loading, declared := withDependencies(loading)
	rows := loader(loading, keys)
	inputs, mayFill := open.end()

	var fills [][]string
	for i, row := range rows {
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
		switch {
		case hasFailed:
			s.enclosing.addReceipt(r.receipt)
		case mayFill && r.lease != "":
			fills = append(fills, fillCommand(s, r, row, declared, inputs))
		default:
			s.enclosing.forbidFills()
		}
	}
	c.sendFills(ctx, s, fills)
}

// A refused fill is no error. It costs the next reader a miss, and the enclosing loaders their fills.
func (c *Client) sendFills(ctx context.Context, s *scope, fills [][]string) {
	// Inside a loader, its own fill makes the report.
	if len(fills) > 0 && !s.isNested() {
		fills = c.afterReport(fills...)
	}
	for from := 0; from < len(fills); from += maxPipeline {
		replies, err := c.writes.call(ctx, fills[from:min(from+maxPipeline, len(fills))]...)
		if err != nil {
			s.enclosing.forbidFills()
		}
		s.enclosing.addFills(replies)
	}
}

// A fill may evict, so the latest reads from the map are reported first.
func (c *Client) afterReport(fills ...[]string) [][]string {
	if report := c.session.reportLocal(); len(report.sample) > 0 {
		return append([][]string{report.command()}, fills...)
	}
	return fills
}

// A version belongs to one row, so it is not sent with dependencies.
func fillCommand(s *scope, r *read, row loaded, declared *dependencies, inputs loadInputs) []string {
	dependencies, isComplete := declared.of(r.key), inputs.areWhole && declared.saysComplete()
	words := []string{"FL.SET", r.key, string(row.Value), "LEASE", r.lease}
	if row.err != nil {
		words = append(words, "ABSENT")
	} else if row.Version != nil && len(dependencies) == 0 && !isComplete {
		words = append(words, "VERSION", strconv.FormatInt(*row.Version, 10))
	}
	words = appendCounted(appendCounted(words, "DEPENDS", dependencies), "USES", inputs.receipts)
	if words = appendCounted(words, "TAGS", inputs.tags); isComplete {
		words = append(words, "COMPLETE")
	}
	if earlierMs := max(r.earlierMs, inputs.earlierMs); earlierMs > 0 {
		words = append(words, "EARLIER", strconv.FormatInt(earlierMs, 10))
	}
	if s.isNested() {
		words = append(words, "RECEIPT")
	}
	return words
}

func appendCounted(words []string, option string, items []string) []string {
	if len(items) == 0 {
		return words
	}
	return append(append(words, option, strconv.Itoa(len(items))), items...)
}
