// The Go half of benches/clients.rs. Its arguments are the sidecar's socket and Redis's, which hold the same keys.
//
// For each line of input it runs one round, and prints the nanoseconds of a read: from Redis, from the floor, through the
// client, through the client on two threads, and from the floor on two.
package main

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	fenceline "fenceline.io/client"
)

const (
	reads                      = 500_000
	keys, keyBytes, valueBytes = 100_000, 16, 1024
	slots, recordBytes         = 1 << 18, keyBytes + valueBytes
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func timed(threads, reads int, names string, read func(key string) []byte) float64 {
	var readers sync.WaitGroup
	start := time.Now()
	for range threads {
		readers.Go(func() {
			for range reads {
				if len(read(names[rand.IntN(keys)*keyBytes:][:keyBytes])) != valueBytes {
					log.Panic("a read failed")
				}
			}
		})
	}
	readers.Wait()
	return float64(time.Since(start)) / float64(threads*reads)
}

// The least that a client of Redis could do.
func fromRedis(socket string) func(string) []byte {
	connection, request := must(net.Dial("unix", socket)), []byte{}
	return func(key string) []byte {
		request = append(append(append(request[:0], "*2\r\n$3\r\nGET\r\n$16\r\n"...), key...), "\r\n"...)
		must(connection.Write(request))
		reply := make([]byte, len("$1024\r\n")+valueBytes+2)
		must(io.ReadFull(connection, reply))
		return reply[len("$1024\r\n"):][:valueBytes]
	}
}

// The least that a read can cost: a lookup, a copy and a clock read, in shared memory that never changes.
func fromFloor(names string) func(string) []byte {
	memory := must(syscall.Mmap(-1, 0, 4*slots+(keys+1)*recordBytes, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED|syscall.MAP_ANON))
	seed, start := maphash.MakeSeed(), time.Now()
	find := func(key string) (slot, record []byte) {
		for at := maphash.String(seed, key); ; at++ {
			slot = memory[4*(at%slots):]
			number := int(binary.LittleEndian.Uint32(slot))
			if record = memory[4*slots+number*recordBytes:][:recordBytes]; number == 0 || string(record[:keyBytes]) == key {
				return slot, record
			}
		}
	}
	for n := range keys {
		key := names[n*keyBytes:][:keyBytes]
		slot, _ := find(key)
		binary.LittleEndian.PutUint32(slot, uint32(n+1))
		copy(memory[4*slots+(n+1)*recordBytes:], key)
	}
	return func(key string) []byte {
		_, record := find(key)
		source := record[keyBytes:]
		value := make([]byte, len(source))
		copy(value, source)
		if time.Since(start) < 0 {
			return nil
		}
		return value
	}
}

func main() {
	var all []byte
	for n := range keys {
		all = fmt.Appendf(all, "key:%012d", n)
	}
	names, client := string(all), fenceline.New(fenceline.Options{Socket: os.Args[1]})
	redis, floor := fromRedis(os.Args[2]), fromFloor(names)
	loader := func(context.Context) (fenceline.Row, error) {
		return fenceline.Row{Value: make([]byte, valueBytes)}, nil
	}
	ours := func(key string) []byte { return must(client.GetOrLoad(context.Background(), key, loader)) }
	timed(1, 1_000_000, names, ours)
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		fmt.Println(timed(1, 30_000, names, redis), timed(1, reads, names, floor), timed(1, reads, names, ours),
			timed(2, reads, names, ours), timed(2, reads, names, floor))
	}
}
