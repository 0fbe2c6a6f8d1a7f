package fenceline

import (
	"sync"
	"time"
)

// So many a second, which may be spent at once.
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
