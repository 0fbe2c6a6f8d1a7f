package fenceline

import (
	"encoding/binary"
	"runtime"
	"sync"
	"sync/atomic"
)

const (
	maxStripes = 64
	// A stripe remembers so many of its last reads.
	recentReads = 128
	// A report has so many at most.
	maxSample = 1024
)

type attached struct {
	*reader
	clock sidecarClock
	// What ended gave when this process came to it.
	endedBefore uint64
}

func (a *attached) endedSince() uint64 {
	if a == nil {
		return 0
	}
	return a.ended() - a.endedBefore
}

type stripe struct {
	sync.Mutex
	attached       *attached
	fence          atomic.Uint32
	hits, reported uint64
	// The hits that have not been reported, by namespace. None is from the namespaces at `namespaces` and beyond.
	unreported [256]uint32
	namespaces int
	recent     [recentReads]uint64
	_          [128]byte
}

// Each processor reads under a lock of its own, which keeps the map mapped and its tally of reads whole. So they share no
// cache line that a read writes.
type stripes struct {
	all []stripe
	// It gives each processor the stripe that it had last.
	affinity sync.Pool
	next     atomic.Uint32
	// In maps that are gone.
	ended atomic.Uint64
}

func newStripes() *stripes {
	return &stripes{all: make([]stripe, min(2*runtime.GOMAXPROCS(0), maxStripes))}
}

// A processor that finds its stripe taken moves on for good.
func (s *stripes) lock() *stripe {
	own, _ := s.affinity.Get().(*stripe)
	for tries := 0; own == nil || !own.TryLock(); tries++ {
		own = &s.all[s.next.Add(1)%uint32(len(s.all))]
		if tries == len(s.all) {
			own.Lock()
			break
		}
	}
	return own
}

func (s *stripes) unlock(own *stripe) {
	own.Unlock()
	s.affinity.Put(own)
}

func (s *stripes) get(key string) (hit mapHit, ok bool) {
	own := s.lock()
	if a := own.attached; a != nil {
		if hit, ok = a.get(key, &own.fence, func() uint64 { return a.clock.at(now()) }); ok {
			own.unreported[hit.namespace]++
			own.namespaces = max(own.namespaces, int(hit.namespace)+1)
			own.recent[own.hits%recentReads] = hit.hash
			own.hits++
		}
	}
	s.unlock(own)
	return hit, ok
}

// It changes when any process of the pod invalidates the key. Without a map it is zero.
func (s *stripes) epoch(key string) uint64 {
	own := s.lock()
	defer s.unlock(own)
	if own.attached == nil {
		return 0
	}
	return own.attached.epoch(key)
}

func (s *stripes) each(visit func(*stripe)) {
	for i := range s.all {
		s.all[i].Lock()
		visit(&s.all[i])
		s.all[i].Unlock()
	}
}

// When it returns, no one reads the former map.
func (s *stripes) set(next *attached) {
	var ended uint64
	s.each(func(own *stripe) { ended, own.attached = own.attached.endedSince(), next })
	s.ended.Add(ended)
}

// The hits, and the records that invalidations have ended.
func (s *stripes) counts() (hits, ended uint64) {
	s.each(func(own *stripe) { hits, ended = hits+own.hits, own.attached.endedSince() })
	return hits, ended + s.ended.Load()
}

// What FL.SEEN tells the sidecar.
type report struct {
	hits   []uint32
	sample []byte
}

func (r *report) take(own *stripe, most uint64) {
	for namespace, hits := range own.unreported[:own.namespaces] {
		if namespace == len(r.hits) {
			r.hits = append(r.hits, 0)
		}
		r.hits[namespace] += hits
	}
	for hit := own.hits - min(own.hits-own.reported, most); hit < own.hits; hit++ {
		r.sample = binary.LittleEndian.AppendUint64(r.sample, own.recent[hit%recentReads])
	}
	clear(own.unreported[:own.namespaces])
	own.reported, own.namespaces = own.hits, 0
}

func (r *report) command() []string {
	var hits []byte
	for _, count := range r.hits {
		hits = binary.LittleEndian.AppendUint32(hits, count)
	}
	return []string{"FL.SEEN", string(hits), string(r.sample)}
}

func (s *stripes) reportAll() (r report) {
	s.each(func(own *stripe) { r.take(own, uint64(min(recentReads, maxSample/len(s.all)))) })
	return r
}

func (s *stripes) reportOwn() (r report) {
	own := s.lock()
	defer s.unlock(own)
	r.take(own, recentReads)
	return r
}
