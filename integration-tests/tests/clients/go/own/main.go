// The project's Go client against two sidecars, whose sockets are the arguments. With -bench it times hits instead.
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

func untilHot(client *fenceline.Client, key, value string) {
	until(value+" is held in the process", func() bool {
		before := client.Stats().HotHits
		return read(client, key, func() string { return value }) == value && client.Stats().HotHits > before
	})
}

// Prints the nanoseconds of a read, and the share that the process answered itself.
func bench(client *fenceline.Client, reads int) {
	keys := make([]string, 100)
	load := func(context.Context) (fenceline.Row, error) { return fenceline.Row{Value: make([]byte, 40)}, nil }
	for i := range keys {
		keys[i] = fmt.Sprintf("ref:%d/main", i)
	}
	start := time.Now()
	for i := range reads {
		if _, err := client.GetOrLoad(ctx, keys[i%len(keys)], load); err != nil {
			log.Panic(err)
		}
	}
	fmt.Println(float64(time.Since(start))/float64(reads), float64(client.Stats().HotHits)/float64(reads))
}

func main() {
	reads, hotEntries := flag.Int("bench", 0, "reads to time"), flag.Int("hot", 0, "the size of the in-process cache")
	flag.Parse()
	a := fenceline.New(fenceline.Options{Socket: flag.Arg(0), HotEntries: *hotEntries, Timeout: time.Minute})
	if *reads > 0 {
		bench(a, *reads)
		return
	}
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

	untilHot(a, "ref:hot", "old")
	b := fenceline.New(fenceline.Options{Socket: flag.Arg(1)})
	if position, err := b.Invalidate(ctx, "ref:hot"); position == "" {
		log.Panic("no position: ", err)
	}
	until("the notice comes", func() bool { return a.Stats().Notices > 0 })
	untilHot(a, "ref:hot", "new")
	if _, err := a.Invalidate(ctx, "ref:hot"); err != nil || read(a, "ref:hot", func() string { return "own" }) != "own" {
		log.Panic("its own write is not read: ", err)
	}
	a.Close()
	fmt.Println("passed")
}
