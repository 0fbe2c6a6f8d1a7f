// Receives the map's file from the sidecar, and maps it.

package fenceline

import (
	"math/bits"
	"net"
	"syscall"
)

const (
	getSeals   = 1034 // F_GET_SEALS
	sealShrink = 2    // F_SEAL_SHRINK
)

// Reads the reply to FL.MAP, and maps the attached file. Returns nil if there is none, or if it could shrink under a reader.
func receiveRegion(socket *net.UnixConn) ([]byte, error) {
	control := make([]byte, syscall.CmsgSpace(4))
	_, length, _, _, err := socket.ReadMsgUnix(make([]byte, 512), control)
	if err != nil {
		return nil, err
	}
	messages, _ := syscall.ParseSocketControlMessage(control[:length])
	if len(messages) == 0 {
		return nil, nil
	}
	files, _ := syscall.ParseUnixRights(&messages[0])
	for _, file := range files {
		defer syscall.Close(file)
	}
	if len(files) != 1 || bits.UintSize < 64 {
		return nil, nil
	}
	var stat syscall.Stat_t
	seals, _, failure := syscall.Syscall(syscall.SYS_FCNTL, uintptr(files[0]), getSeals, 0)
	if failure != 0 || seals&sealShrink == 0 || syscall.Fstat(files[0], &stat) != nil {
		return nil, nil
	}
	region, _ := syscall.Mmap(files[0], 0, int(stat.Size), syscall.PROT_READ, syscall.MAP_SHARED)
	return region, nil
}

func unmap(region []byte) {
	_ = syscall.Munmap(region)
}
