// The client's options and their defaults.

package fenceline

import (
	"cmp"
	"os"
	"path/filepath"
	"time"
)

// Options has a default for each field that is left zero.
type Options struct {
	// Socket is resp.sock in FENCELINE_SIDECAR_SOCKET_DIR, or in /run/fenceline.
	Socket string
	// Connections is the most for each of reads, reads inside loaders, fills, and queries: 16. Shared memory takes one more.
	Connections int
	// Timeout is how long the sidecar may take to answer: 5 s. Keep it above twice any origin_timeout. A query waits 1 s at most.
	Timeout time.Duration
	// FallThroughPerSecond is the loads a second while there is no sidecar: 100. Negative allows none.
	FallThroughPerSecond int
	// HotEntries turns shared memory off if it is negative, so that every read uses the socket. Its size has no effect.
	HotEntries int
}

func (o Options) withDefaults() Options {
	dir := cmp.Or(os.Getenv("FENCELINE_SIDECAR_SOCKET_DIR"), "/run/fenceline")
	return Options{
		Socket:               cmp.Or(o.Socket, filepath.Join(dir, "resp.sock")),
		Connections:          max(cmp.Or(o.Connections, 16), 1),
		Timeout:              cmp.Or(o.Timeout, 5*time.Second),
		FallThroughPerSecond: cmp.Or(o.FallThroughPerSecond, 100),
		HotEntries:           o.HotEntries,
	}
}
