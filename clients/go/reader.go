// The lock-free read of the map.

package fenceline

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"
)

// The map's layout, counted in 64-bit words. sidecar/map/src/layout.rs explains it, and lib.rs there the protocol.
const (
	layoutVersion    = 2
	signOfLife       = 200_000_000
	maxMapValueBytes = 1 << 20

	versionAt           = 0
	seedAt              = 1
	classesAt           = 2
	dependencyClassesAt = 4
	aliveUntilAt        = 8
	bucketsAt           = 9
	prefixLengthsAt     = 10
	deadlineOfAllAt     = 11
	endedAt             = 16
	prefixBreaksAt      = 17
	deadlinesAt         = 24
	marksAt             = deadlinesAt + 256

	slots     = 8
	tagShift  = 50
	placeMask = 1<<28 - 1
	unit      = 4

	recordHash    = 0
	recordShape   = 1
	recordUntil   = 2
	recordChecked = 3
	recordKey     = 4
	traceWords    = 3

	valueBits          = 22
	absentBit          = 1 << 56
	needsAllSourcesBit = 1 << 59
	ageBits            = 3 << 60
)

// Reads a map, checking every offset in it against the map's size. The caller supplies the clock.
type reader struct {
	bytes                            []byte
	words                            []atomic.Uint64
	seed, classes, dependencyClasses uint64
}

type mapHit struct {
	value     []byte
	isAbsent  bool
	namespace uint8
	hash      uint64
}

// Returns nil unless the bytes hold a map with this layout, and the processor is little-endian.
func openReader(bytes []byte) *reader {
	r := &reader{bytes: bytes, words: asWords(bytes)}
	if len(r.words) < marksAt || r.words[versionAt].Load() != layoutVersion || binary.NativeEndian.Uint16([]byte{1, 0}) != 1 {
		return nil
	}
	r.seed, r.classes, r.dependencyClasses = r.words[seedAt].Load(), r.words[classesAt].Load(), r.words[dependencyClassesAt].Load()
	room := uint64(len(r.words) - marksAt)
	if bits.OnesCount64(r.classes) != 1 || r.classes > room/2 || r.dependencyClasses > room-2*r.classes {
		return nil
	}
	return r
}

func mix(word uint64) uint64 {
	high, low := bits.Mul64(word, 0x9e3779b97f4a7c15)
	return high ^ low
}

func (r *reader) hash(key string) uint64 {
	hash := mix(r.seed ^ uint64(len(key)))
	for ; len(key) >= 8; key = key[8:] {
		hash = mix(hash ^ binary.LittleEndian.Uint64([]byte(key[:8])))
	}
	if len(key) > 0 {
		var last uint64
		for i := len(key) - 1; i >= 0; i-- {
			last = last<<8 | uint64(key[i])
		}
		hash = mix(hash ^ last)
	}
	return max(mix(hash), 1)
}

func (r *reader) markAt(prefix string) uint64 {
	return marksAt + r.hash(prefix)&(r.classes-1)
}

// Returns the slot of the record with this hash and the slot's content, or nil. The record's header is within the map.
func (r *reader) find(hash uint64) (*atomic.Uint64, uint64) {
	buckets, size := uint32(r.words[bucketsAt].Load()), uint64(len(r.words))
	mask := ^uint32(0) >> bits.LeadingZeros32(buckets|1)
	for _, bucket := range [2]uint32{uint32(hash) & mask, uint32(hash>>25) & mask} {
		if bucket >= buckets {
			bucket &= mask >> 1
		}
		from := marksAt + 2*r.classes + r.dependencyClasses + slots*uint64(bucket)
		for at := from; at < min(from+slots, size); at++ {
			slot := r.words[at].Load()
			place := slot & placeMask * unit
			if (slot^hash)>>tagShift == 0 && slot != 0 && place+recordKey <= size && r.words[place+recordHash].Load() == hash {
				return &r.words[at], slot
			}
		}
	}
	return nil, 0
}

// If ok is false, the sidecar must be asked. The clock must never be behind the sidecar's. The barrier is any word private to
// the caller. Do not reorder the loads: docs/shared-memory.md explains their order.
func (r *reader) get(key string, barrier *atomic.Uint32, clock func() uint64) (hit mapHit, ok bool) {
	hit.hash = r.hash(key)
	aliveUntil := r.words[aliveUntilAt].Load()
	slotAt, slot := r.find(hit.hash)
	if slotAt == nil {
		return hit, false
	}
	place := slot & placeMask * unit
	shape := r.words[place+recordShape].Load()
	hit.namespace, hit.isAbsent = uint8(shape>>48), shape&absentBit != 0
	deadlineAt := deadlinesAt + int(hit.namespace)
	if shape&needsAllSourcesBit != 0 {
		deadlineAt = deadlineOfAllAt
	}
	deadline := r.words[deadlineAt].Load()
	prefixLengths := r.words[prefixLengthsAt].Load()
	keyFrom, keyBytes, valueBytes := 8*(place+recordKey), uint64(uint16(shape>>32)), shape&(1<<valueBits-1)
	marksFrom := place + recordKey + (keyBytes+7)/8
	marksTo := marksFrom + uint64(uint32(shape)>>valueBits)
	valueFrom := 8 * marksTo
	if shape&ageBits != 0 {
		valueFrom += 8 * traceWords
	}
	if valueBytes > maxMapValueBytes || valueFrom+valueBytes > uint64(len(r.bytes)) || string(r.bytes[keyFrom:keyFrom+keyBytes]) != key {
		return hit, false
	}
	checked := r.words[place+recordChecked].Load()
	if prefixLengths != 0 && r.isUnderInvalidatedPrefix(key, prefixLengths, checked) {
		return hit, false
	}
	if marksTo > marksFrom && r.isMarked(r.words[marksFrom:marksTo], checked) {
		return hit, false
	}
	until := r.words[place+recordUntil].Load()
	if !hit.isAbsent {
		source := r.bytes[valueFrom : valueFrom+valueBytes]
		value := make([]byte, len(source))
		copy(value, source)
		hit.value = value
	}
	// On arm64 an atomic load alone could overtake the copy. It cannot overtake an atomic store, which follows the copy.
	barrier.Store(0)
	if slotAt.Load() != slot {
		return hit, false
	}
	now := clock()
	// A clock that is behind the last sign of life is wrong.
	return hit, now < aliveUntil && aliveUntil-now <= signOfLife && now < until && now < deadline
}

// Whether a prefix of the key may have been invalidated after the mark numbered `checked`.
func (r *reader) isUnderInvalidatedPrefix(key string, lengths, checked uint64) bool {
	for ; lengths != 0 && bits.TrailingZeros64(lengths) <= len(key); lengths &= lengths - 1 {
		if r.words[r.markAt(key[:bits.TrailingZeros64(lengths)])].Load() > checked {
			return true
		}
	}
	return false
}

// Whether a dependency may have been invalidated after the mark numbered `checked`. Each word has four marks' offsets.
func (r *reader) isMarked(offsets []atomic.Uint64, checked uint64) bool {
	for i := range offsets {
		word := offsets[i].Load()
		for shift := 0; shift < 64; shift += 16 {
			if at := marksAt + int(uint16(word>>shift)); at >= len(r.words) || r.words[at].Load() > checked {
				return true
			}
		}
	}
	return false
}

// A number that changes whenever a process of this pod invalidates the key. Other keys' invalidations may change it too.
func (r *reader) epoch(key string) uint64 {
	return r.seed + r.words[r.markAt(key)+r.classes+r.dependencyClasses].Load() + r.words[prefixBreaksAt].Load()
}

// How many records an invalidation of their key has ended.
func (r *reader) ended() uint64 {
	return r.words[endedAt].Load()
}
