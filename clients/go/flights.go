// Single flight: concurrent readers of a key share one load.

package fenceline

import (
	"context"
	"errors"
	"sync"
	"time"
)

// A reader does not join a load that began more than this before it arrived, so a slow loader cannot stretch the bound.
const maxHeadStart = time.Second

var errAbandoned = errors.New("fenceline: the load's own caller left, or its loader panicked")

// A load in progress. Its value and err are final once done is closed.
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

// The loads in progress, by key.
type flights struct {
	mutex sync.Mutex
	byKey map[string]*flight
	// Gives a key's epoch in the map. A load from an earlier epoch is not joined, since it may have read the old row.
	epoch func(key string) uint64
}

func (f *flights) joinable(key string, arrived time.Duration) *flight {
	if joined := f.byKey[key]; joined != nil && arrived < joined.began+maxHeadStart && joined.epoch == f.epoch(key) {
		return joined
	}
	return nil
}

func (f *flights) find(key string, arrived time.Duration) *flight {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return f.joinable(key, arrived)
}

// Returns either a new flight, which the caller leads and must finish, or an existing one to wait for.
func (f *flights) enter(key string, arrived time.Duration) (led, joined *flight) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if joined = f.joinable(key, arrived); joined == nil {
		led = &flight{began: now(), epoch: f.epoch(key), done: make(chan struct{}), err: errAbandoned}
		f.byKey[key] = led
	}
	return led, joined
}

func (f *flights) finish(key string, led *flight) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if f.byKey[key] == led {
		delete(f.byKey, key)
	}
	close(led.done)
}

// Keeps later readers from joining any load in progress, since any of them may yet name the invalidated key as a dependency.
func (f *flights) forgetAll() {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	clear(f.byKey)
}
