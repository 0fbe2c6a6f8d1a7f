// Reads under a token, and loads that use an earlier read.

package main

import (
	"context"
	"fmt"
	"time"

	fenceline "fenceline.io/client"
)

func under(ctx context.Context, token string) context.Context {
	return fenceline.WithToken(ctx, fenceline.ParseToken(token))
}

var ownWrites = map[string]func(context.Context){
	"writer misses after its commit, also inside a loader, while others hit": func(ctx context.Context) {
		// No rule covers these values, so only a load after the commit shows it.
		untilMapped(ctx, "commit/1", "old")
		untilMapped(ctx, "commit/2", "old")
		writer := under(ctx, fenceline.Committed().String())
		expect(read(ctx, "commit/1", "new"), "old")
		expect(read(writer, "commit/1", "new"), "new")
		expect(string(readMany(writer, []string{"commit/outer"}, func(ctx context.Context) string {
			return read(ctx, "commit/2", "new")
		})[0].Value), "new")
	},
	"position shows an invalidation from another pod at once": func(ctx context.Context) {
		for n := range 5 {
			key := fmt.Sprint("position/", n)
			untilMapped(ctx, key, "old")
			token := fenceline.Token{}.WithPosition(must(b.Invalidate(ctx, key)))
			expect(read(under(ctx, token.String()), key, "new"), "new")
		}
	},
	"writer does not join an earlier load": func(ctx context.Context) {
		defer hold(ctx, "writer")()
		expect(read(fenceline.WithToken(ctx, fenceline.Committed()), "writer", "new"), "new")
	},
	"bad token costs at most a miss": func(ctx context.Context) {
		untilMapped(ctx, "bad", "old")
		for _, ignored := range []string{"", "soon", "1", "-5", "1_x", "1\r\nFLUSHDB"} {
			expect(read(under(ctx, ignored), "bad", "new"), "old")
		}
		for _, forged := range []string{"9223372036854775807", "0_ffffffffffffffff-18446744073709551615_9999999999999"} {
			expect(read(under(ctx, forged), "bad", forged), forged)
		}
	},
	"value from an earlier read is not cached if its row has changed since": func(ctx context.Context) {
		earlier := fenceline.WithEarlierRead(ctx, time.Now())
		must(a.Invalidate(ctx, "earlier/changed/row"))
		read(earlier, "earlier/changed", "old")
		read(earlier, "earlier/same", "old")
		read(fenceline.WithEarlierRead(ctx, time.Time{}), "earlier/ancient", "old")
		expect(read(ctx, "earlier/changed", "new")+read(ctx, "earlier/same", "new")+read(ctx, "earlier/ancient", "new"), "newoldnew")
	},
	"load from an earlier read is not shared": func(ctx context.Context) {
		defer hold(fenceline.WithEarlierRead(ctx, time.Now()), "earlier/held")()
		expect(read(ctx, "earlier/held", "new"), "new")
	},
}
