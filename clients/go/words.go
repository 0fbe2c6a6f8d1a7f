package fenceline

import (
	"sync/atomic"
	"unsafe"
)

// The same memory as words, or none if it is not aligned. This is all the unsafe of the map. It is sound since the words end
// within the bytes, any bits are a valid word, and they hold no pointers. The caller keeps the memory mapped while it reads.
func asWords(bytes []byte) []atomic.Uint64 {
	start := unsafe.Pointer(unsafe.SliceData(bytes))
	if len(bytes) < 8 || uintptr(start)%8 != 0 {
		return nil
	}
	return unsafe.Slice((*atomic.Uint64)(start), len(bytes)/8)
}
