package fenceline

import (
	"context"
	"errors"
	"sync"
	"time"
)

// A reader joins no load that began longer before it, so a slow loader cannot stretch the bound.
const maxHeadStart = time.Second

var errAbandoned = errors.New("fenceline: the load's own caller left, or its loader panicked")

type flight struct {
	began time.Duration
	epoch uint64
	done  chan struct{}
	value []byte
	err   error
}

func (f *flight) wait(ctx context.Context) ([]byte, error) {
	select {
	case <-f.done:
		return f.value, f.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// One load at a time for each key.
type flights struct {
	mutex sync.Mutex
	byKey map[string]*flight
	// A key's, from the map. A load is not joined once that has changed, since it may have read the old row.
	epoch func(key string) uint64
}

func (f *flights) joinable(key string, arrived time.Duration) *flight {
	if other := f.byKey[key]; other != nil && arrived < other.began+maxHeadStart && other.epoch == f.epoch(key) {
		return other
	}
	return nil
}

func (f *flights) find(key string, arrived time.Duration) *flight {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return f.joinable(key, arrived)
}

// Returns either a flight that the caller must land, or another's.
func (f *flights) enter(key string, arrived time.Duration) (own, other *flight) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if other = f.joinable(key, arrived); other == nil {
		own = &flight{began: now(), epoch: f.epoch(key), done: make(chan struct{}), err: errAbandoned}
		f.byKey[key] = own
	}
	return own, other
}

func (f *flights) land(key string, own *flight) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if f.byKey[key] == own {
		delete(f.byKey, key)
	}
	close(own.done)
}

// Later readers do not join what is under way. Any load may yet name an invalidated key as a dependency.
func (f *flights) forgetAll() {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	clear(f.byKey)
}
