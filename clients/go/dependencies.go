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
// is no loader's, since the value would be cached without its dependencies.
func DependsOn(ctx context.Context, keys ...string) {
	named := dependenciesIn(ctx)
	named.mutex.Lock()
	defer named.mutex.Unlock()
	named.ofAll = append(named.ofAll, keys...)
}

// KeyDependsOn is DependsOn for just one of the keys that a ManyLoader was given.
func KeyDependsOn(ctx context.Context, key string, keys ...string) {
	named := dependenciesIn(ctx)
	named.mutex.Lock()
	defer named.mutex.Unlock()
	if named.byKey == nil {
		named.byKey = map[string][]string{}
	}
	named.byKey[key] = append(named.byKey[key], keys...)
}

// What one call of a loader has named. It may query from several goroutines.
type dependencies struct {
	mutex sync.Mutex
	ofAll []string
	byKey map[string][]string
}

type dependenciesKey struct{}

func withDependencies(ctx context.Context) (context.Context, *dependencies) {
	named := &dependencies{}
	return context.WithValue(ctx, dependenciesKey{}, named), named
}

func dependenciesIn(ctx context.Context) *dependencies {
	named, ok := ctx.Value(dependenciesKey{}).(*dependencies)
	if !ok {
		panic("fenceline: dependencies are named inside a loader, with the context that the loader was given")
	}
	return named
}

// Each comes once, since the sidecar's limit counts repeats.
func (d *dependencies) of(key string) []string {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	keys := slices.Concat(d.ofAll, d.byKey[key])
	slices.Sort(keys)
	return slices.Compact(keys)
}
