// The query cache against a real database and two sidecars, with each of the database's drivers.
//
//	queries DIALECT DATABASE TEST-DATABASE SOCKET-A SOCKET-B PROCESS-OF-B
//
// The database has the tables of DIALECT.sql, and the test database its own `still`.
// The last check stops the second sidecar, and then kills it.
package main

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"os"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	_ "time/tzdata"

	fenceline "fenceline.io/client"
	_ "github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib"
	_ "github.com/lib/pq"
)

const waitLimit = 60 * time.Second

var isMySQL, database, testDatabase, sockets = os.Args[1] == "mysql", os.Args[2], os.Args[3], os.Args[4:6]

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

// A driver, and what is added to its data source name.
type setup struct{ driver, settings string }

// One run of a check.
type check struct {
	setup
	// It has no scope.
	ctx  context.Context
	a, b *pod
	// Without the cache.
	plain *sql.DB
}

type pod struct {
	cache *fenceline.Client
	db    *sql.DB
}

// A pod with one connection, so that each statement meets what the one before it did to the session.
func (c *check) pod(socket, database string) *pod {
	cache := fenceline.New(fenceline.Options{Socket: socket})
	db := must(cache.OpenDB(c.driver, database+c.settings, fenceline.QueryOptions{Exclude: []string{"secret"}}))
	db.SetMaxOpenConns(1)
	context.AfterFunc(c.ctx, func() { db.Close(); cache.Close() })
	return &pod{cache, db}
}

// A new scope that uses the cache.
func (c *check) cached() context.Context { return fenceline.WithQueryCache(c.ctx) }

func (c *check) until(what string, holds func() bool) {
	for ; !holds(); time.Sleep(20 * time.Millisecond) {
		if deadline, _ := c.ctx.Deadline(); time.Until(deadline) < time.Second {
			panic("never: " + what)
		}
	}
}

func (p *pod) hitsIn(work func()) uint64 {
	before := p.cache.Stats().QueryHits
	work()
	return p.cache.Stats().QueryHits - before
}

func (c *check) untilHit(p *pod, read func()) {
	c.until("a hit", func() bool { return p.hitsIn(read) > 0 })
}

// Waits until the first row of the table is cached, and returns its name.
func (c *check) warm(p *pod, table string) (name string) {
	c.untilHit(p, func() { name = nameIn(c.cached(), p.db, table, 1) })
	return name
}

type querier interface {
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

// Each statement has one parameter at most.
func inDialect(sql string) string {
	if isMySQL {
		return strings.Replace(sql, "$1", "?", 1)
	}
	return sql
}

func text(ctx context.Context, db querier, sql string, args ...any) (text string) {
	expect(db.QueryRowContext(ctx, inDialect(sql), args...).Scan(&text), nil)
	return text
}

func nameIn(ctx context.Context, db querier, table string, id int) string {
	return text(ctx, db, "select name from "+table+" where id = $1", id)
}

// Gives the table's first row a name that it never had.
func rename(ctx context.Context, db *sql.DB, table string) string {
	name := fmt.Sprint(time.Now().UnixNano())
	must(db.ExecContext(ctx, inDialect("update "+table+" set name = $1 where id = 1"), name))
	return name
}

var hasFailed atomic.Bool

func run(name string, s setup, body func(*check)) {
	ctx, stop := context.WithTimeout(context.Background(), waitLimit)
	defer stop()
	defer func() {
		if failure := recover(); failure != nil {
			hasFailed.Store(true)
			fmt.Printf("%v: %s: %v\n%s\n", s, name, failure, debug.Stack())
		}
	}()
	c := &check{setup: s, ctx: ctx, plain: must(sql.Open(s.driver, database+s.settings))}
	defer c.plain.Close()
	c.a, c.b = c.pod(sockets[0], database), c.pod(sockets[1], database)
	body(c)
}

func main() {
	// So that a time in the wrong location shows.
	time.Local = must(time.LoadLocation("America/St_Johns"))
	setups, ofDialect := []setup{{"pgx", "?sslmode=disable"}, {"postgres", "?sslmode=disable"}}, postgresSessions
	if isMySQL {
		setups = []setup{{"mysql", "?parseTime=true&loc=Europe%2FBerlin"}, {"mysql", "?interpolateParams=true&columnsWithAlias=true"}}
		ofDialect = mysqlSessions
	}
	var loading sync.WaitGroup
	loading.Go(func() { run("a complete loader's value needs no rule, and ends with its queries", setups[0], loaders) })
	for _, s := range setups {
		var running sync.WaitGroup
		checks := map[string]func(*check){}
		for _, some := range []map[string]func(*check){reads, results, requests, ofDialect} {
			maps.Copy(checks, some)
		}
		for name, body := range checks {
			running.Go(func() { run(name, s, body) })
		}
		running.Wait()
	}
	loading.Wait()
	run("queries go on while the sidecar hangs, and once it is dead", setups[0], withoutSidecar)
	if hasFailed.Load() {
		os.Exit(1)
	}
	fmt.Println("passed")
}
