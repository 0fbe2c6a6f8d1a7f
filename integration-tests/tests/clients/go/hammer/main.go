// The Go reader of integration-tests/src/scenarios/hammer.rs. Its arguments are the socket, the file with the earliest load time that
// each group of keys may have, and the number of map hits to reach.
package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"strconv"
	"time"

	fenceline "fenceline.io/client"
)

const groups, keys, batch = 64, 4096, 500

func appendValue(out []byte, number, loadedUs uint64) []byte {
	seed, longest := (number^loadedUs<<12)*0x9e3779b97f4a7c15, uint64(100)
	if number%64 == 0 {
		longest = 4000
	}
	out = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(out, number), loadedUs)
	for n := range seed >> 32 % longest {
		out = binary.LittleEndian.AppendUint64(out, seed+n)
	}
	return out
}

func main() {
	client := fenceline.New(fenceline.Options{Socket: os.Args[1]})
	defer client.Close()
	hits, _ := strconv.ParseUint(os.Args[3], 10, 64)
	names := make([]string, keys)
	for number := range names {
		names[number] = fmt.Sprintf("ref:%d/%d", number%groups, number)
	}
	reads, expected := 0, []byte{}
	for ; client.Stats().MapHits < hits; reads += batch {
		floors, err := os.ReadFile(os.Args[2])
		if err != nil {
			log.Panic(err)
		}
		for range batch {
			number := rand.Uint64N(keys) >> rand.IntN(4)
			found, err := client.GetOrLoad(context.Background(), names[number], func(context.Context) (fenceline.Row, error) {
				return fenceline.Row{Value: appendValue(nil, number, uint64(time.Now().UnixMicro()))}, nil
			})
			if err != nil {
				log.Panic(err)
			}
			loadedUs, floor := binary.LittleEndian.Uint64(found[8:]), binary.LittleEndian.Uint64(floors[8*(number%groups):])
			if expected = appendValue(expected[:0], number, loadedUs); !bytes.Equal(found, expected) {
				log.Panicf("key %d has a torn value, or another's", number)
			} else if loadedUs < floor {
				log.Panicf("key %d was loaded %d µs before its invalidation", number, floor-loadedUs)
			}
		}
	}
	fmt.Println(reads, client.Stats().MapHits)
}
