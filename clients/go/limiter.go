// The rate limit on loads that bypass the sidecar.

package fenceline

import (
	"sync"
	"time"
)

// Allows perSecond loads a second, in bursts of up to one second's worth.
type limiter struct {
	perSecond  int
	mutex      sync.Mutex
	spentUntil time.Duration
}

func (l *limiter) take(now time.Duration) bool {
	if l.perSecond <= 0 {
		return false
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	next := max(l.spentUntil, now) + time.Second/time.Duration(l.perSecond)
	if next > now+time.Second {
		return false
	}
	l.spentUntil = next
	return true
}
