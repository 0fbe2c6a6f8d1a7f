package fenceline

import (
	"sync/atomic"
	"time"
)

var start = time.Now()

// On the monotonic clock alone, which is half the cost of time.Now.
func now() time.Duration { return time.Since(start) }

// The sidecar's clock, as far as this process can know it. Its own may begin anywhere, as in a time namespace.
//
// It errs ahead: by up to a round trip, and by a thousandth of the time since, which covers two clocks' drift.
type sidecarClock struct {
	// The most that the sidecar's can have shown at this process's start.
	base atomic.Uint64
}

// Until it is set, it is past every deadline.
const unsetClock = 1 << 63

func stretched(passed time.Duration) uint64 { return uint64(passed + passed/1024) }

func (c *sidecarClock) at(passed time.Duration) uint64 { return c.base.Load() + stretched(passed) }

// The sidecar's showed this between the two. The closer bound stays, unless that has turned out to be behind.
func (c *sidecarClock) set(shown uint64, asked, answered time.Duration) {
	if base := shown - min(stretched(asked), shown); base < c.base.Load() || c.at(answered) < shown {
		c.base.Store(base)
	}
}
