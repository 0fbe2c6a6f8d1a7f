// The project's Go client against two sidecars, whose sockets are the arguments.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"sync"
	"sync/atomic"
	"time"

	fenceline "fenceline.io/client"
)

var ctx = context.Background()
var hasMap = flag.Bool("map", true, "whether the sidecars have this client's layout of the map")

func read(client *fenceline.Client, key string, load func() string) string {
	value, err := client.GetOrLoad(ctx, key, func(context.Context) (fenceline.Row, error) {
		return fenceline.Row{Value: []byte(load())}, nil
	})
	if err != nil {
		log.Panic(err)
	}
	return string(value)
}

func until(what string, holds func() bool) {
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			log.Panicf("gave up waiting until %s", what)
		}
	}
}

// Where the map is refused, waits for the value through the socket.
func untilMapped(client *fenceline.Client, key, value string) {
	until(value+" is read from the map", func() bool {
		before := client.Stats().MapHits
		return read(client, key, func() string { return value }) == value && (client.Stats().MapHits > before) == *hasMap
	})
}

func many(client *fenceline.Client) {
	var keys []string
	var calls []int
	for n := range 700 {
		keys = append(keys, fmt.Sprint("ref:many/", n%600))
	}
	for _, batch := range [][]string{keys[:100], keys, keys} {
		results := client.GetOrLoadMany(ctx, batch, func(_ context.Context, missing []string) (map[string]fenceline.Row, error) {
			rows := map[string]fenceline.Row{}
			for _, key := range missing {
				rows[key] = fenceline.Row{Value: []byte(key)}
			}
			delete(rows, keys[7])
			calls = append(calls, len(missing))
			return rows, nil
		})
		for i, result := range results {
			if isAbsent := batch[i] == keys[7]; isAbsent != (result.Err == fenceline.ErrAbsent) || !isAbsent && string(result.Value) != batch[i] {
				log.Panicf("%s gave %q, %v", batch[i], result.Value, result.Err)
			}
		}
	}
	if fmt.Sprint(calls) != "[100 500]" {
		log.Panic("the loader was called for ", calls)
	}
}

// A negative HotEntries keeps every read on the socket, even of a key that is in the map.
func withoutSharedMemory(mapped *fenceline.Client, socket string) {
	plain := fenceline.New(fenceline.Options{Socket: socket, HotEntries: -1})
	defer plain.Close()
	untilMapped(mapped, "ref:plain", "v")
	for range 1000 {
		if value := read(plain, "ref:plain", func() string { return "v" }); value != "v" || plain.Stats().MapHits > 0 {
			log.Panicf("it read %q, with %+v", value, plain.Stats())
		}
	}
}

func main() {
	flag.Parse()
	a := fenceline.New(fenceline.Options{Socket: flag.Arg(0), Timeout: time.Minute})
	var loads, started atomic.Int64
	var readers sync.WaitGroup
	for range 10_000 {
		readers.Go(func() {
			started.Add(1)
			value := read(a, "ref:crowd", func() string {
				until("all have started", func() bool { return started.Load() == 10_000 })
				return fmt.Sprint(loads.Add(1))
			})
			if value != "1" {
				log.Panicf("a reader got load %s", value)
			}
		})
	}
	readers.Wait()

	untilMapped(a, "ref:hot", "old")
	b := fenceline.New(fenceline.Options{Socket: flag.Arg(1)})
	if position, err := b.Invalidate(ctx, "ref:hot"); position == "" {
		log.Panic("no position: ", err)
	}
	until("the notice comes", func() bool { return a.Stats().Notices > 0 || !*hasMap })
	untilMapped(a, "ref:hot", "new")
	if _, err := a.Invalidate(ctx, "ref:hot"); err != nil || read(a, "ref:hot", func() string { return "own" }) != "own" {
		log.Panic("its own write is not read: ", err)
	}
	withoutSharedMemory(a, flag.Arg(0))
	many(a)
	a.Close()
	fmt.Println("passed")
}
