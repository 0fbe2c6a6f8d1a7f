// This process's clock, and its estimate of the sidecar's.

package fenceline

import (
	"sync/atomic"
	"time"
)

var start = time.Now()

// The time since the process started. It reads only the monotonic clock, at half the cost of time.Now.
func now() time.Duration { return time.Since(start) }

// An estimate of the sidecar's monotonic clock, which a time namespace may shift from this process's.
//
// The estimate is never behind. It is ahead by up to a round trip, plus a thousandth of the time since, to cover drift.
type sidecarClock struct {
	// An upper bound on the sidecar's time at this process's start.
	base atomic.Uint64
}

// The base before the first sample. It is past every deadline, so no read from the map succeeds.
const unsetClock = 1 << 63

func withDrift(elapsed time.Duration) uint64 { return uint64(elapsed + elapsed/1024) }

func (c *sidecarClock) at(elapsed time.Duration) uint64 { return c.base.Load() + withDrift(elapsed) }

// Takes a sample: the sidecar read sidecarNs between asked and answered. The tighter bound is kept, unless the sample
// shows that the estimate is behind.
func (c *sidecarClock) set(sidecarNs uint64, asked, answered time.Duration) {
	if base := sidecarNs - min(withDrift(asked), sidecarNs); base < c.base.Load() || c.at(answered) < sidecarNs {
		c.base.Store(base)
	}
}
