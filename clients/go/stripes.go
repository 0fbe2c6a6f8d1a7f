// Lets goroutines read the map in parallel, and counts their hits.

package fenceline

import (
	"encoding/binary"
	"runtime"
	"sync"
	"sync/atomic"
)

const (
	maxStripes = 64
	// How many of its latest hits a stripe keeps the key hashes of.
	recentReads = 128
	// The most key hashes in one report.
	maxSample = 1024
)

// A map that is in use, and the clock of its sidecar.
type mapping struct {
	*reader
	clock sidecarClock
	// The reader's count of ended records when this process received the map.
	endedBefore uint64
}

func (m *mapping) endedSince() uint64 {
	if m == nil {
		return 0
	}
	return m.ended() - m.endedBefore
}

type stripe struct {
	sync.Mutex
	mapping        *mapping
	barrier        atomic.Uint32
	hits, reported uint64
	// The hits that have not been reported, by namespace. Only the first `namespaces` counts can be above zero.
	unreported [256]uint32
	namespaces int
	recent     [recentReads]uint64
	_          [128]byte
}

// Each processor reads under its own stripe's lock, which keeps the map mapped and guards the stripe's counts. So a read
// writes to no cache line that another processor uses.
type stripes struct {
	all []stripe
	// Gives each processor the stripe that it had last.
	affinity sync.Pool
	next     atomic.Uint32
	// Records that invalidations ended in earlier maps.
	ended atomic.Uint64
}

func newStripes() *stripes {
	return &stripes{all: make([]stripe, min(2*runtime.GOMAXPROCS(0), maxStripes))}
}

// Locks this processor's stripe. If that is taken, the processor switches to another and keeps it.
func (s *stripes) lock() *stripe {
	st, _ := s.affinity.Get().(*stripe)
	for tries := 0; st == nil || !st.TryLock(); tries++ {
		st = &s.all[s.next.Add(1)%uint32(len(s.all))]
		if tries == len(s.all) {
			st.Lock()
			break
		}
	}
	return st
}

func (s *stripes) unlock(st *stripe) {
	st.Unlock()
	s.affinity.Put(st)
}

func (s *stripes) get(key string) (hit mapHit, ok bool) {
	st := s.lock()
	if m := st.mapping; m != nil {
		if hit, ok = m.get(key, &st.barrier, func() uint64 { return m.clock.at(now()) }); ok {
			st.unreported[hit.namespace]++
			st.namespaces = max(st.namespaces, int(hit.namespace)+1)
			st.recent[st.hits%recentReads] = hit.hash
			st.hits++
		}
	}
	s.unlock(st)
	return hit, ok
}

// The key's epoch (see reader.epoch), or zero if there is no map.
func (s *stripes) epoch(key string) uint64 {
	st := s.lock()
	defer s.unlock(st)
	if st.mapping == nil {
		return 0
	}
	return st.mapping.epoch(key)
}

func (s *stripes) forEach(visit func(*stripe)) {
	for i := range s.all {
		s.all[i].Lock()
		visit(&s.all[i])
		s.all[i].Unlock()
	}
}

// Replaces the map. When it returns, no goroutine is reading the previous one.
func (s *stripes) set(next *mapping) {
	var ended uint64
	s.forEach(func(st *stripe) { ended, st.mapping = st.mapping.endedSince(), next })
	s.ended.Add(ended)
}

// The hits, and the records that invalidations have ended.
func (s *stripes) counts() (hits, ended uint64) {
	s.forEach(func(st *stripe) { hits, ended = hits+st.hits, st.mapping.endedSince() })
	return hits, ended + s.ended.Load()
}

// The arguments of FL.SEEN: hits by namespace, and the hashes of recently read keys.
type report struct {
	hits   []uint32
	sample []byte
}

// Moves the stripe's unreported hits into the report, with at most `limit` key hashes.
func (r *report) take(st *stripe, limit uint64) {
	for namespace, hits := range st.unreported[:st.namespaces] {
		if namespace == len(r.hits) {
			r.hits = append(r.hits, 0)
		}
		r.hits[namespace] += hits
	}
	for hit := st.hits - min(st.hits-st.reported, limit); hit < st.hits; hit++ {
		r.sample = binary.LittleEndian.AppendUint64(r.sample, st.recent[hit%recentReads])
	}
	clear(st.unreported[:st.namespaces])
	st.reported, st.namespaces = st.hits, 0
}

func (r *report) command() []string {
	var hits []byte
	for _, count := range r.hits {
		hits = binary.LittleEndian.AppendUint32(hits, count)
	}
	return []string{"FL.SEEN", string(hits), string(r.sample)}
}

func (s *stripes) reportAll() (r report) {
	s.forEach(func(st *stripe) { r.take(st, uint64(min(recentReads, maxSample/len(s.all)))) })
	return r
}

func (s *stripes) reportLocal() (r report) {
	st := s.lock()
	defer s.unlock(st)
	r.take(st, recentReads)
	return r
}
