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
}

func (f *flights) joinable(key string, arrived time.Duration) *flight {
	if other := f.byKey[key]; other != nil && arrived < other.began+maxHeadStart {
		return other
	}
	return nil
}

func (f *flights) find(key string, arrived time.Duration) *flight {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return f.joinable(key, arrived)
}

func (f *flights) leadOrJoin(ctx context.Context, key string, arrived time.Duration, load func() ([]byte, error)) ([]byte, error) {
	f.mutex.Lock()
	if other := f.joinable(key, arrived); other != nil {
		f.mutex.Unlock()
		return other.wait(ctx)
	}
	own := &flight{began: now(), done: make(chan struct{}), err: errAbandoned}
	f.byKey[key] = own
	f.mutex.Unlock()
	defer func() {
		f.mutex.Lock()
		defer f.mutex.Unlock()
		if f.byKey[key] == own {
			delete(f.byKey, key)
		}
		close(own.done)
	}()
	value, err := load()
	if err == nil || ctx.Err() == nil {
		own.value, own.err = value, err
	}
	return value, err
}

// Later readers do not join what is under way.
func (f *flights) forget(key string) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	delete(f.byKey, key)
}
