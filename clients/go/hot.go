package fenceline

import (
	"maps"
	"sync"
	"time"
)

const maxLife = 200 * time.Millisecond

type hotEntry struct {
	value []byte
	until time.Duration
}

// A request for a key's value that has not been answered yet.
type asked struct {
	key   string
	at    time.Duration
	epoch uint64
}

// The in-process cache. It does no I/O and reads no clock.
//
// An entry ends with its TTL, which on a tracking connection never reaches past the sidecar's deadline,
// counted from before it was asked for. So the bound holds even if no notice ever comes.
type hot struct {
	mutex    sync.RWMutex
	entries  map[string]hotEntry
	capacity int
	// Counts this process's own invalidations. An answer from before one may be the value that it ended.
	epoch     uint64
	nextSweep time.Duration
}

func newHot(capacity int) *hot {
	return &hot{entries: map[string]hotEntry{}, capacity: capacity}
}

func (h *hot) get(key string, now time.Duration) ([]byte, bool) {
	h.mutex.RLock()
	entry := h.entries[key]
	h.mutex.RUnlock()
	return entry.value, now < entry.until
}

func (h *hot) ask(key string, at time.Duration) asked {
	h.mutex.RLock()
	defer h.mutex.RUnlock()
	return asked{key, at, h.epoch}
}

func (h *hot) answer(asked asked, reply any) {
	answer := answerOf(reply)
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if asked.at >= h.nextSweep {
		maps.DeleteFunc(h.entries, func(_ string, entry hotEntry) bool { return asked.at >= entry.until })
		h.nextSweep = asked.at + maxLife/4
	}
	_, isHeld := h.entries[asked.key]
	if answer.life > 0 && asked.epoch == h.epoch && (isHeld || len(h.entries) < h.capacity) {
		h.entries[asked.key] = hotEntry{answer.value, asked.at + answer.life}
	}
}

// Whatever does not list keys drops everything.
func (h *hot) notice(notice push) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	var keys []any
	if len(notice) == 2 {
		keys, _ = notice[1].([]any)
	}
	if keys == nil {
		clear(h.entries)
	}
	for _, key := range keys {
		bytes, _ := key.([]byte)
		delete(h.entries, string(bytes))
	}
}

func (h *hot) forget(key string) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	delete(h.entries, key)
	h.epoch++
}
