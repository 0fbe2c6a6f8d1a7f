// Loaders that read other cached values.

package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	fenceline "fenceline.io/client"
)

// Reads the first key, whose loader reads the second, and so on.
func through(ctx context.Context, loaded string, keys ...string) string {
	if len(keys) == 1 {
		return read(ctx, keys[0], loaded)
	}
	return compute(ctx, keys[0], func(ctx context.Context) string { return through(ctx, loaded, keys[1:]...) })
}

func endsWithLast(ctx context.Context, keys ...string) {
	expect(through(ctx, "old", keys...), "old")
	expect(read(ctx, keys[0], "not cached"), "old")
	untilMapped(ctx, keys[0], "old")
	must(a.Invalidate(ctx, keys[len(keys)-1]+"/row"))
	expect(read(ctx, keys[0], "new"), "new")
}

func readMany(ctx context.Context, keys []string, load func(context.Context) string) []fenceline.Result {
	return a.GetOrLoadMany(ctx, keys, func(ctx context.Context, keys []string) (map[string]fenceline.Row, error) {
		rows, value := map[string]fenceline.Row{}, load(ctx)
		for _, key := range keys {
			rows[key] = fenceline.Row{Value: []byte(value)}
		}
		return rows, nil
	})
}

var nesting = map[string]func(context.Context){
	"outer value ends with an inner fill": func(ctx context.Context) {
		endsWithLast(ctx, "fill/outer", "fill/middle", "fill/inner")
		endsWithLast(ctx, "past/outer", "unbounded:middle", "past/inner")
	},
	"outer value ends with an inner hit that is in shared memory": func(ctx context.Context) {
		untilMapped(ctx, "hit/inner", "old")
		endsWithLast(ctx, "hit/outer", "hit/inner")
	},
	"inner reads count for every key of a batch": func(ctx context.Context) {
		keys := []string{"batch/1", "batch/2"}
		readMany(ctx, keys, func(ctx context.Context) string {
			return string(readMany(ctx, []string{"batch/3", "batch/4"}, func(context.Context) string { return "old" })[1].Value)
		})
		expect(read(ctx, keys[0], "new")+read(ctx, keys[1], "new"), "oldold")
		must(a.Invalidate(ctx, "batch/4"))
		expect(read(ctx, keys[0], "new")+read(ctx, keys[1], "new"), "newnew")
	},
	"refused inner fill keeps every outer value out": func(ctx context.Context) {
		compute(ctx, "refused/outer", func(ctx context.Context) string {
			return compute(ctx, "refused/middle", func(ctx context.Context) string {
				return compute(ctx, "refused/inner", func(ctx context.Context) string { return must(a.Invalidate(ctx, "refused/inner")) })
			})
		})
		expect(read(ctx, "refused/outer", "new")+read(ctx, "refused/middle", "new"), "newnew")
	},
	"repeated reads count once, and too many values keep the outer one out": func(ctx context.Context) {
		for distinct, wanted := range map[int]string{3: "old", 257: "new"} {
			key, keys := fmt.Sprint("many/", distinct), []string{}
			for n := range distinct {
				keys = append(keys, fmt.Sprint(key, "/", n))
			}
			compute(ctx, key, func(ctx context.Context) string {
				for range 300 / distinct {
					readMany(ctx, keys, func(context.Context) string { return "v" })
				}
				return "old"
			})
			expect(read(ctx, key, "new"), wanted)
		}
	},
	"inner read does not wait for another caller's load": func(ctx context.Context) {
		defer hold(ctx, "held/inner")()
		endsWithLast(ctx, "held/outer", "held/inner")
	},
	"inner load that other callers share still ends the outer value": func(ctx context.Context) {
		// A load that began before the map arrived is not joined afterwards.
		untilMapped(ctx, "shared/warm", "v")
		var others sync.WaitGroup
		compute(ctx, "shared/outer", func(inOuter context.Context) string {
			return compute(inOuter, "shared/inner", func(context.Context) string {
				for range 20 {
					others.Go(func() { expect(read(ctx, "shared/inner", "not shared"), "old") })
				}
				// This caller waits for the load until it gives up, and the others join meanwhile.
				hurried, stop := context.WithTimeout(ctx, 200*time.Millisecond)
				defer stop()
				_, err := a.GetOrLoad(hurried, "shared/inner", func(context.Context) (fenceline.Row, error) { return fenceline.Row{}, nil })
				expect(err, context.DeadlineExceeded)
				return "old"
			})
		})
		others.Wait()
		must(a.Invalidate(ctx, "shared/inner"))
		expect(read(ctx, "shared/outer", "new"), "new")
	},
	"loaders that read their own or each other's keys get an error": func(ctx context.Context) {
		var load func(key string, began func()) fenceline.Loader
		next := map[string]string{"own": "own", "left": "right", "right": "left"}
		load = func(key string, began func()) fenceline.Loader {
			return func(ctx context.Context) (fenceline.Row, error) {
				began()
				value, err := a.GetOrLoad(ctx, next[key], load(next[key], func() {}))
				return fenceline.Row{Value: value}, err
			}
		}
		var loaders sync.WaitGroup
		loaders.Add(len(next))
		errs := make(chan error)
		for key := range next {
			go func() {
				_, err := a.GetOrLoad(ctx, key, load(key, func() { loaders.Done(); loaders.Wait() }))
				errs <- err
			}()
		}
		for range next {
			err := <-errs
			expect(errors.Is(err, fenceline.ErrCycle) && strings.Contains(err.Error(), `"`), true)
		}
	},
	"hit from shared memory allocates only its value": func(ctx context.Context) {
		untilMapped(ctx, "plain", "value")
		least := 2.0
		// A read uses the socket if the sidecar has been slow to renew the map.
		for range 100 {
			least = min(least, testing.AllocsPerRun(10, func() {
				_, _ = a.GetOrLoad(ctx, "plain", func(context.Context) (fenceline.Row, error) { return fenceline.Row{}, nil })
			}))
		}
		expect(least, 1)
	},
}
