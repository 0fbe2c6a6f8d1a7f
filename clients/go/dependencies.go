// Collects the dependencies that a loader declares through its context.

package fenceline

import (
	"context"
	"slices"
	"sync"
)

// DependsOn names the keys of the rows that a loader reads, so that its value, or its ErrAbsent, is dropped when any
// of them is invalidated. Calls add up, and in a ManyLoader they count for every key that it was given. With more
// than 256 keys the value is returned and not cached.
//
// Call it before the loader returns, with the loader's own context or one made from it. It panics on a context that
// does not come from a loader, since the value would be cached without its dependencies.
func DependsOn(ctx context.Context, keys ...string) {
	declared := dependenciesIn(ctx)
	declared.mutex.Lock()
	defer declared.mutex.Unlock()
	declared.ofAll = append(declared.ofAll, keys...)
}

// KeyDependsOn is DependsOn for just one of the keys that a ManyLoader was given.
func KeyDependsOn(ctx context.Context, key string, keys ...string) {
	declared := dependenciesIn(ctx)
	declared.mutex.Lock()
	defer declared.mutex.Unlock()
	if declared.byKey == nil {
		declared.byKey = map[string][]string{}
	}
	declared.byKey[key] = append(declared.byKey[key], keys...)
}

// The dependencies that one call of a loader has declared. The loader may use several goroutines.
type dependencies struct {
	mutex      sync.Mutex
	ofAll      []string
	byKey      map[string][]string
	isComplete bool
}

type dependenciesKey struct{}

func withDependencies(ctx context.Context) (context.Context, *dependencies) {
	declared := &dependencies{}
	return context.WithValue(ctx, dependenciesKey{}, declared), declared
}

func dependenciesIn(ctx context.Context) *dependencies {
	declared, ok := ctx.Value(dependenciesKey{}).(*dependencies)
	if !ok {
		panic("fenceline: dependencies are named inside a loader, with the context that the loader was given")
	}
	return declared
}

func (d *dependencies) saysComplete() bool {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	return d.isComplete
}

// The key's dependencies, sorted and without duplicates, which would count towards the sidecar's limit.
func (d *dependencies) of(key string) []string {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	keys := slices.Concat(d.ofAll, d.byKey[key])
	slices.Sort(keys)
	return slices.Compact(keys)
}
