//go:build !linux

package fenceline

import "net"

// So that an application still builds on a developer's other system. It uses the socket there.
func receiveRegion(*net.UnixConn) ([]byte, error) { return nil, nil }

func unmap([]byte) {}
