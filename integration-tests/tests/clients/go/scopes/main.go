// Nesting and tokens in the project's Go client, against two sidecars whose sockets are the arguments.
package main

import (
	"context"
	"fmt"
	"os"
	"time"

	fenceline "fenceline.io/client"
)

const waitLimit = 30 * time.Second

var (
	a = fenceline.New(fenceline.Options{Socket: os.Args[1], Timeout: waitLimit})
	b = fenceline.New(fenceline.Options{Socket: os.Args[2], Timeout: waitLimit})
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func expect[T comparable](got, wanted T) {
	if got != wanted {
		panic(fmt.Sprintf("got %v, wanted %v", got, wanted))
	}
}

func compute(ctx context.Context, key string, load func(context.Context) string) string {
	return string(must(a.GetOrLoad(ctx, key, func(ctx context.Context) (fenceline.Row, error) {
		return fenceline.Row{Value: []byte(load(ctx))}, nil
	})))
}

// Returns `loaded` on a miss. The value depends on the key `<key>/row`.
func read(ctx context.Context, key, loaded string) string {
	return compute(ctx, key, func(ctx context.Context) string {
		fenceline.DependsOn(ctx, key+"/row")
		return loaded
	})
}

func untilMapped(ctx context.Context, key, value string) {
	for before := a.Stats().MapHits; a.Stats().MapHits == before; time.Sleep(time.Millisecond) {
		expect(ctx.Err(), nil)
		expect(read(ctx, key, value), value)
	}
}

// Starts a load of the key, which gives "held" once `finish` is called.
func hold(ctx context.Context, key string) (finish func()) {
	began, released, ended := make(chan bool), make(chan bool), make(chan bool)
	go func() {
		defer close(ended)
		_, _ = a.GetOrLoad(ctx, key, func(context.Context) (fenceline.Row, error) {
			close(began)
			<-released
			return fenceline.Row{Value: []byte("held")}, nil
		})
	}()
	<-began
	return func() { close(released); <-ended }
}

func passes(name string, check func(context.Context)) (passed bool) {
	ctx, stop := context.WithTimeout(context.Background(), waitLimit)
	defer stop()
	defer func() {
		if !passed {
			fmt.Printf("%s: %v\n", name, recover())
		}
	}()
	check(ctx)
	return true
}

func main() {
	allPassed := true
	for _, checks := range []map[string]func(context.Context){nesting, ownWrites} {
		for name, check := range checks {
			allPassed = passes(name, check) && allPassed
		}
	}
	if allPassed {
		fmt.Println("passed")
	}
}
