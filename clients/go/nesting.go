// Collects the receipts of the cached values that a loader reads, so that its own value ends with them.
//
// A receipt goes to every enclosing loader, not just the nearest, whose value may fail to load or may be in a
// namespace that inherits nothing.

package fenceline

import (
	"context"
	"slices"
	"sync"
	"time"
)

// The most receipts that the sidecar takes with a fill.
const maxReceipts = 2048

// One call of a loader, which may use several goroutines.
type openLoad struct {
	client *Client
	// Sorted.
	keys  []string
	began time.Duration

	mutex    sync.Mutex
	receipts []string
	queries  loadQueries
	// It used a value that its fill cannot name, so nothing would end its own value in time.
	isUnstorable bool
	isEnded      bool
}

// Returns the context for a loader of these keys.
func (c *Client) beginLoad(ctx context.Context, s scope, keys []string) (context.Context, *openLoad) {
	load := &openLoad{client: c, keys: slices.Clone(keys), began: now()}
	slices.Sort(load.keys)
	s.enclosing = append(slices.Clip(s.enclosing), load)
	return s.attach(ctx), load
}

// What a loader read, for its fills.
type loadInputs struct {
	receipts, tags []string
	// There are some, and they stand for every statement.
	areWhole  bool
	earlierMs int64
}

// It may be called again.
func (l *openLoad) end() (inputs loadInputs, mayFill bool) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.isEnded = true
	inputs = loadInputs{receipts: l.receipts, tags: l.queries.sortedTags()}
	inputs.areWhole = !l.queries.isUnproved && len(inputs.receipts)+len(inputs.tags) > 0
	if l.queries.earlier > 0 {
		inputs.earlierMs = l.queries.earlier.Milliseconds() + 1
	}
	return inputs, !l.isUnstorable
}

func (l *openLoad) hasEnded() bool {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	return l.isEnded
}

// The loaders that a read is inside.
type enclosingLoads []*openLoad

func (e enclosingLoads) isLoading(client *Client, key string) bool {
	return slices.ContainsFunc(e, func(l *openLoad) bool {
		_, hasKey := slices.BinarySearch(l.keys, key)
		return hasKey && l.client == client
	})
}

func (e enclosingLoads) update(change func(*openLoad)) {
	for _, l := range e {
		l.mutex.Lock()
		change(l)
		l.mutex.Unlock()
	}
}

// An empty receipt is that of a value with nothing to track.
func (e enclosingLoads) addReceipt(receipt string) {
	e.update(func(l *openLoad) {
		if receipt != "" && !slices.Contains(l.receipts, receipt) {
			if len(l.receipts) < maxReceipts {
				l.receipts = append(l.receipts, receipt)
			} else {
				l.isUnstorable = true
			}
		}
	})
}

// Takes the replies to fills that asked for a receipt.
func (e enclosingLoads) addFills(replies []any) {
	for _, reply := range replies {
		if receipt, isStored := reply.([]byte); !isStored {
			e.forbidFills()
		} else if string(receipt) != "OK" {
			e.addReceipt(string(receipt))
		}
	}
}

func (e enclosingLoads) forbidFills() {
	e.update(func(l *openLoad) { l.isUnstorable = true })
}
