// Changes of a connection's session.

package main

import (
	"context"
	"database/sql"
	"strings"

	fenceline "fenceline.io/client"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// Runs the statements in a scope that no read shares, so that only the connection can know of them.
func (c *check) exec(db *sql.DB, statements ...string) {
	for _, statement := range statements {
		must(db.ExecContext(c.cached(), statement))
	}
}

func (c *check) expectName(db querier, wanted string) {
	for range 3 {
		expect(nameIn(c.cached(), db, "still", 1), wanted)
	}
}

func temporaryTable(c *check) {
	c.warm(c.a, "still")
	c.exec(c.a.db, "create temporary table still (id int, name text)", "insert into still values (1, 'temporary')")
	c.expectName(c.a.db, "temporary")
	c.exec(c.a.db, "update still set name = 'changed'")
	c.expectName(c.a.db, "changed")
	expect(c.warm(c.pod(sockets[0], database), "still"), "old")
}

func (c *check) expectTimeZones(statements ...string) {
	c.plain.SetMaxOpenConns(1)
	for _, statement := range statements {
		must(c.a.db.Exec(statement))
		must(c.plain.Exec(statement))
		c.expectSame(c.a, allTypes)
	}
}

type tenantKey struct{}

var postgresSessions = map[string]func(*check){
	"a temporary table hides a cached one": temporaryTable,
	"the time zone is followed": func(c *check) {
		c.expectTimeZones("set time zone 'Asia/Kolkata'", "set time zone 'Europe/Berlin'", "set time zone -3", "reset time zone")
	},
	"the search path is followed": func(c *check) {
		c.warm(c.a, "still")
		for _, change := range []string{"set search_path = tenant", "select set_config('search_path', 'tenant', false)"} {
			must(c.a.db.ExecContext(fenceline.WithoutQueryCache(c.ctx), change))
			c.expectName(c.a.db, "of the tenant")
			must(c.a.db.Exec("reset search_path"))
			expect(c.warm(c.a, "still"), "old")
		}
		tx := must(c.a.db.BeginTx(c.cached(), &sql.TxOptions{ReadOnly: true}))
		must(tx.Exec("set search_path = tenant"))
		c.expectName(tx, "of the tenant")
		expect(tx.Rollback(), nil)
		expect(c.warm(c.a, "still"), "old")
	},
	"pgx's hook may change the session whenever a connection leaves the pool": func(c *check) {
		hook := stdlib.OptionResetSession(func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, "select set_config('search_path', $1, false)", ctx.Value(tenantKey{}))
			return err
		})
		db := sql.OpenDB(c.a.cache.Connector(stdlib.GetConnector(*must(pgx.ParseConfig(database)), hook), fenceline.QueryOptions{}))
		defer db.Close()
		read := func(tenant string) string {
			return nameIn(context.WithValue(c.cached(), tenantKey{}, tenant), db, "still", 1)
		}
		c.untilHit(c.a, func() { expect(read("public"), "old") })
		expect(read("tenant"), "of the tenant")
	},
	"Raw reaches pgx, and a list is a parameter": func(c *check) {
		db := must(c.a.cache.OpenDB("pgx", database, fenceline.QueryOptions{}))
		defer db.Close()
		c.untilHit(c.a, func() {
			expect(text(c.cached(), db, "select name from still where id = any($1)", []int64{1, 2}), "old")
		})
		pinned := must(db.Conn(c.ctx))
		expect(fenceline.Raw(c.cached(), pinned, func(driverConn any) error {
			_, err := driverConn.(*stdlib.Conn).Conn().Exec(c.ctx, "set search_path = tenant")
			return err
		}), nil)
		pinned.Close()
		expect(text(c.cached(), db, "select name from still where id = any($1)", []int64{1, 2}), "of the tenant")
	},
}

var mysqlSessions = map[string]func(*check){
	"a temporary table hides a cached one": temporaryTable,
	"the time zone is followed": func(c *check) {
		c.expectTimeZones("set time_zone = '+05:30'", "set time_zone = '-03:00'")
	},
	"USE is followed": func(c *check) {
		c.warm(c.a, "still")
		c.exec(c.a.db, "use "+testDatabase[strings.LastIndexByte(testDatabase, '/')+1:])
		c.expectName(c.a.db, "of the test")
	},
	"nothing hits after LOCK TABLES, or with autocommit off": func(c *check) {
		for _, change := range []string{"lock tables still read", "set autocommit = 0"} {
			p := c.pod(sockets[0], database)
			c.warm(p, "still")
			c.exec(p.db, change)
			expect(p.hitsIn(func() { c.expectName(p.db, "old") }), 0)
		}
	},
	"FOUND_ROWS counts the rows of a hit": func(c *check) {
		pinned := must(c.a.db.Conn(c.ctx))
		defer pinned.Close()
		c.untilHit(c.a, func() {
			text(c.cached(), pinned, "select id from typed")
			expect(text(c.cached(), pinned, "select found_rows()"), "3")
		})
	},
	"drivers that decode differently share no results": func(c *check) {
		c.expectSame(c.a, allTypes)
		for _, settings := range []string{"?tinyInt1IsBool=true", "?tinyInt1IsBool=false", "?parseTime=true", "?parseTime=true&loc=Local"} {
			run(settings, setup{"mysql", settings}, func(c *check) { c.expectSame(c.a, allTypes) })
		}
	},
}
