// Values that get their dependencies from their loaders' queries.

package main

import (
	"context"
	"fmt"
	"time"

	fenceline "fenceline.io/client"
	"github.com/redis/go-redis/v9"
)

const maxLag = 30 * time.Second

// The namespace "lasting:" has a TTL of an hour, so only an invalidation can end a value that is proved.
func loaders(c *check) {
	sidecar := redis.NewClient(&redis.Options{Network: "unix", Addr: sockets[0]})
	defer sidecar.Close()
	// Values are cut short for a while after a sidecar starts, so each round has its own keys and statement.
	var round int
	read := func(ctx context.Context) string {
		return text(ctx, c.a.db, fmt.Sprintf("select name as round%d from loaded where id = 1", round))
	}
	page := func(ctx context.Context, name string, load func(context.Context) string) (value string, isLasting bool) {
		key := fmt.Sprint("lasting:", name, round)
		bytes := must(c.a.cache.GetOrLoad(ctx, key, func(ctx context.Context) (fenceline.Row, error) {
			return fenceline.Row{Value: []byte(load(ctx))}, nil
		}))
		return string(bytes), must(sidecar.PTTL(ctx, key).Result()) > maxLag
	}
	complete := func(ctx context.Context) string {
		fenceline.Complete(ctx)
		return read(ctx)
	}
	c.until("a page lasts, whether its query hit or not", func() bool {
		time.Sleep(200 * time.Millisecond)
		round++
		read(c.cached())
		_, lastsByTags := page(c.ctx, "tags", complete)
		var lastsByReceipt bool
		hits := c.a.hitsIn(func() { _, lastsByReceipt = page(c.cached(), "receipt", complete) })
		return lastsByTags && lastsByReceipt && hits == 1
	})
	_, unmarkedLasts := page(c.ctx, "unmarked", read)
	_, refusedLasts := page(c.ctx, "view", func(ctx context.Context) string { return complete(ctx) + nameIn(ctx, c.a.db, "seen", 1) })
	expect(unmarkedLasts || refusedLasts, false)

	name := rename(c.ctx, c.plain, "loaded")
	for _, kind := range []string{"tags", "receipt"} {
		c.until("the page shows the change", func() bool {
			value, _ := page(c.ctx, kind, complete)
			return value == name
		})
	}
}
