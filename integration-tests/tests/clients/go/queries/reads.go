// Which statements hit, and what ends their results.

package main

import (
	"database/sql"
	"os"
	"strconv"
	"syscall"

	fenceline "fenceline.io/client"
)

var reads = map[string]func(*check){
	"a change made in SQL ends the results that it touches, in both pods": func(c *check) {
		for _, p := range []*pod{c.a, c.b} {
			readOther := func() { nameIn(c.cached(), p.db, "changed", 2) }
			c.until("another row's result outlives the change", func() bool {
				c.warm(p, "changed")
				c.untilHit(p, readOther)
				name := rename(c.ctx, c.plain, "changed")
				c.until("the change shows", func() bool { return nameIn(c.cached(), p.db, "changed", 1) == name })
				return p.hitsIn(readOther) == 1
			})
		}
	},
	"hits come from shared memory": func(c *check) {
		c.until("a hit from the map", func() bool {
			expect(nameIn(c.cached(), c.a.db, "still", 1), "old")
			stats := c.a.cache.Stats()
			return stats.MapHits > 0 && stats.QueryHits >= stats.MapHits
		})
	},
	"only plain reads of tracked tables hit": func(c *check) {
		c.warm(c.a, "still")
		expect(c.a.hitsIn(func() {
			for range 3 {
				nameIn(c.ctx, c.a.db, "still", 1)
				nameIn(fenceline.WithoutQueryCache(c.cached()), c.a.db, "still", 1)
				nameIn(c.cached(), c.a.db, "secret", 1)
				nameIn(c.cached(), c.a.db, "seen", 1)
				text(c.cached(), c.a.db, "select now() from still")

				locking := c.cached()
				text(locking, c.a.db, "select name from still where id = 1 for update")
				nameIn(locking, c.a.db, "still", 1)

				tx := must(c.a.db.BeginTx(c.cached(), nil))
				nameIn(c.cached(), tx, "still", 1)
				expect(tx.Commit(), nil)
			}
		}), 0)
	},
	"a read-only transaction hits only at READ COMMITTED": func(c *check) {
		c.warm(c.a, "still")
		readAt := func(level sql.IsolationLevel) {
			tx := must(c.a.db.BeginTx(c.cached(), &sql.TxOptions{ReadOnly: true, Isolation: level}))
			nameIn(c.cached(), tx, "still", 1)
			expect(tx.Commit(), nil)
		}
		c.untilHit(c.a, func() { readAt(sql.LevelReadCommitted) })
		expect(c.a.hitsIn(func() { readAt(sql.LevelRepeatableRead) }), 0)
		if isMySQL {
			expect(c.a.hitsIn(func() { readAt(sql.LevelDefault) }), 0)
		}
	},
	"a test database neither hits nor fills, and its transactions go on": func(c *check) {
		c.warm(c.a, "still")
		test := c.pod(sockets[0], testDatabase)
		tx := must(test.db.BeginTx(c.cached(), &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelReadCommitted}))
		expect(nameIn(c.cached(), tx, "still", 1), "of the test")
		expect(tx.Commit(), nil)
		for range 3 {
			expect(nameIn(c.cached(), test.db, "still", 1), "of the test")
		}
		expect(test.cache.Stats(), fenceline.Stats{})
	},
}

// If each of these queries waited for the sidecar, the check would run out of time.
func withoutSidecar(c *check) {
	sidecar := must(strconv.Atoi(os.Args[6]))
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		c.warm(c.b, "changed")
		expect(syscall.Kill(sidecar, signal), nil)
		name := rename(c.ctx, c.plain, "changed")
		c.until("the map has lapsed", func() bool { return nameIn(c.cached(), c.b.db, "changed", 1) == name })
		for range 300 {
			expect(nameIn(c.cached(), c.b.db, "changed", 1), name)
		}
		ctx := c.cached()
		name = rename(ctx, c.b.db, "own")
		expect(nameIn(fenceline.WithToken(c.cached(), fenceline.TokenOf(ctx)), c.a.db, "own", 1), name)
		if signal == syscall.SIGSTOP {
			expect(syscall.Kill(sidecar, syscall.SIGCONT), nil)
		}
	}
}
