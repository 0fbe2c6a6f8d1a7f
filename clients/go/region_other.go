//go:build !linux

package fenceline

import "net"

// Shared memory needs Linux. On other systems the client still builds, and every read uses the socket.
func receiveRegion(*net.UnixConn) ([]byte, error) { return nil, nil }

func unmap([]byte) {}
