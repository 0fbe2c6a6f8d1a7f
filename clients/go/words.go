// Atomic access to shared memory.

package fenceline

import (
	"sync/atomic"
	"unsafe"
)

// Views bytes as words, or returns nil if they are not aligned. This is the package's only use of unsafe. It is sound because the
// words end within the bytes, any bits are a valid word, and they hold no pointers. The caller must keep the memory mapped.
func asWords(bytes []byte) []atomic.Uint64 {
	start := unsafe.Pointer(unsafe.SliceData(bytes))
	if len(bytes) < 8 || uintptr(start)%8 != 0 {
		return nil
	}
	return unsafe.Slice((*atomic.Uint64)(start), len(bytes)/8)
}
