package fenceline

import (
	"context"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxWanted        = 256
	maxHotValueBytes = 16 << 10
)

type sighting struct {
	hash uint64
	at   time.Duration
}

// Keeps the in-process cache, for a sidecar that shares no memory. Hot keys are read again on one tracking connection, whose replies and
// notices one goroutine applies in their order. No caller ever waits for that connection.
type tracker struct {
	*hot
	options Options
	wanted  chan string
	close   context.CancelFunc
	hotHits atomic.Uint64
	notices atomic.Uint64

	seed      maphash.Seed
	seenMutex sync.Mutex
	// Keys that have had one hit, by hash. A second within maxLife makes a key hot.
	seen []sighting
}

func newTracker(options Options) *tracker {
	ctx, cancel := context.WithCancel(context.Background())
	t := &tracker{
		hot:     newHot(options.HotEntries),
		options: options,
		wanted:  make(chan string, maxWanted),
		close:   cancel,
		seed:    maphash.MakeSeed(),
		seen:    make([]sighting, options.HotEntries),
	}
	go t.run(ctx)
	return t
}

func (t *tracker) get(key string, now time.Duration) ([]byte, bool) {
	value, ok := t.hot.get(key, now)
	if ok {
		t.hotHits.Add(1)
	}
	return value, ok
}

func (t *tracker) noteHit(key string, now time.Duration) {
	if len(t.seen) == 0 {
		return
	}
	hash := maphash.String(t.seed, key)
	t.seenMutex.Lock()
	defer t.seenMutex.Unlock()
	seen := &t.seen[hash%uint64(len(t.seen))]
	if seen.hash != hash || now >= seen.at+maxLife {
		*seen = sighting{hash, now}
		return
	}
	*seen = sighting{}
	select {
	case t.wanted <- key:
	default:
	}
}

func (t *tracker) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case first := <-t.wanted:
			t.track(ctx, first)
			time.Sleep(retry)
		}
	}
}

// For as long as one connection lasts.
func (t *tracker) track(ctx context.Context, key string) {
	c, err := dial(t.options, []string{"CLIENT", "TRACKING", "ON"})
	if err != nil {
		return
	}
	_ = c.SetDeadline(time.Time{})
	unanswered, ended := make(chan asked, maxWanted), make(chan struct{})
	go t.listen(c, unanswered, ended)
	defer func() {
		c.Close()
		<-ended
	}()
	defer context.AfterFunc(ctx, func() { c.Close() })()
	for {
		select {
		case unanswered <- t.ask(key, now()):
		case <-ended:
			return
		}
		if c.send([]string{"FL.PEEK", key}) != nil {
			return
		}
		select {
		case key = <-t.wanted:
		case <-ended:
			return
		}
	}
}

func (t *tracker) listen(c *connection, unanswered chan asked, ended chan struct{}) {
	defer close(ended)
	defer t.notice(nil)
	for {
		received, err := receive(c.reader)
		if notice, ok := received.(push); ok && err == nil {
			t.notice(notice)
			t.notices.Add(1)
		} else if err != nil || len(unanswered) == 0 {
			return
		} else {
			t.answer(<-unanswered, received)
		}
	}
}
