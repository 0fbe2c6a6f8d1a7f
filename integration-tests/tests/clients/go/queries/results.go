// What a hit gives, beside what the driver gives.

package main

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
)

// All that a caller can learn of a result.
func describe(rows *sql.Rows, err error) string {
	var text strings.Builder
	columns := must(must(rows, err).ColumnTypes())
	for _, column := range columns {
		fmt.Fprintf(&text, "%v %v\n", *column, column.ScanType())
	}
	for rows.Next() {
		targets := make([]any, len(columns))
		for i := range targets {
			targets[i] = new(any)
		}
		expect(rows.Scan(targets...), nil)
		for _, target := range targets {
			// %#v gives a time's location, and %v its offset.
			fmt.Fprintf(&text, "%[1]T %#[1]v %[1]v\n", *target.(*any))
		}
	}
	expect(rows.Err(), nil)
	return text.String()
}

// Compares each miss, and then a hit, with what the driver gives.
func (c *check) expectSame(p *pod, query func(context.Context, *sql.DB) (*sql.Rows, error)) {
	wanted := describe(query(c.ctx, c.plain))
	c.untilHit(p, func() { expect(describe(query(c.cached(), p.db)), wanted) })
}

func allTypes(ctx context.Context, db *sql.DB) (*sql.Rows, error) {
	return db.QueryContext(ctx, "select * from typed order by id")
}

var results = map[string]func(*check){
	"a hit has the driver's values and columns, for every type and every way to ask": func(c *check) {
		c.expectSame(c.a, allTypes)
		for _, from := range []int{0, 9} {
			c.expectSame(c.a, func(ctx context.Context, db *sql.DB) (*sql.Rows, error) {
				return db.QueryContext(ctx, inDialect("select * from typed where id > $1 order by id"), from)
			})
		}
		c.expectSame(c.a, func(ctx context.Context, db *sql.DB) (*sql.Rows, error) {
			prepared := must(db.Prepare("select * from typed order by id"))
			defer prepared.Close()
			return prepared.QueryContext(ctx)
		})
	},
	"another client with the same settings hits what this one stored": func(c *check) {
		const query = "select name as shared from still"
		c.until("its first read hits", func() bool {
			c.untilHit(c.a, func() { text(c.cached(), c.a.db, query) })
			other := c.pod(sockets[0], database)
			defer other.db.Close()
			return other.hitsIn(func() { text(c.cached(), other.db, query) }) == 1
		})
	},
	"QueryRow stores all rows": func(c *check) {
		const query = "select id from typed order by id"
		c.untilHit(c.a, func() { expect(text(c.cached(), c.a.db, query), "1") })
		c.expectSame(c.a, func(ctx context.Context, db *sql.DB) (*sql.Rows, error) { return db.QueryContext(ctx, query) })
	},
	"a result that is too large comes whole from the database": func(c *check) {
		const query = "select a.name from large a, large b where b.id <= 50"
		c.warm(c.a, "large")
		expect(c.a.hitsIn(func() {
			for range 2 {
				rows, count := must(c.a.db.QueryContext(c.cached(), query)), 0
				for ; rows.Next(); count++ {
				}
				expect(rows.Err(), nil)
				expect(count, 5000)
				expect(len(text(c.cached(), c.a.db, query)), 1000)
			}
		}), 0)
	},
	"an error is the driver's, each time": func(c *check) {
		c.warm(c.a, "still")
		for _, query := range []string{
			"select nothing from still", "select name from still where id = $1", "select name from still where (((",
			// It fails at the last row.
			"select (select b.id from changed b where b.id < a.id) from typed a order by id",
		} {
			wanted := c.plain.QueryRow(inDialect(query)).Scan(new(any))
			for range 3 {
				expect(fmt.Sprint(c.a.db.QueryRowContext(c.cached(), inDialect(query)).Scan(new(any))), wanted.Error())
			}
		}
	},
}
