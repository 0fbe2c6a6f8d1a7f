// A driver and a sidecar for the query cache's tests. The sidecar invalidates nothing, so a stale hit stays stale.

package fenceline

import (
	"bufio"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

func init() { dialectsByPackage[reflect.TypeFor[fakeConn]().PkgPath()] = postgres }

const (
	checkSQL     = "select the check"
	fakeMaxBytes = 1000
)

// The database, the sidecar, and a client of both.
type world struct {
	t      *testing.T
	client *Client
	db     *sql.DB

	sync.Mutex
	// What each query gives. An error among them ends the rows.
	values []driver.Value
	// Stands for the session's settings. SET changes it.
	context    string
	checkError error
	validMs    int
	isHung     bool
	// The sidecar knows no tables yet.
	isStarting bool
	statements []string
	commands   [][]string
	stored     map[string]string
}

func newWorld(t *testing.T, options QueryOptions) *world {
	socket := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	w := &world{t: t, values: []driver.Value{"old"}, context: "first", validMs: 600_000, stored: map[string]string{}}
	w.client = New(Options{Socket: socket, HotEntries: -1})
	w.db = sql.OpenDB(w.client.Connector(w, options))
	t.Cleanup(func() { w.db.Close(); w.client.Close(); listener.Close() })
	go func() {
		for c, err := listener.Accept(); err == nil; c, err = listener.Accept() {
			go w.serve(c)
		}
	}()
	return w
}

func (w *world) change(change func()) {
	w.Lock()
	defer w.Unlock()
	change()
}

func (w *world) serve(c net.Conn) {
	defer c.Close()
	reader := bufio.NewReader(c)
	for request, err := receive(reader); err == nil; request, err = receive(reader) {
		w.change(func() {
			words := textsOf(request.([]any))
			if w.commands = append(w.commands, words); !w.isHung || words[0] == "HELLO" {
				fmt.Fprint(c, w.answer(words))
			}
		})
	}
}

func list(items ...any) string {
	text := fmt.Sprintf("*%d\r\n", len(items))
	for _, item := range items {
		if word, ok := item.(string); ok {
			text += fmt.Sprintf("$%d\r\n%s\r\n", len(word), word)
		} else {
			text += fmt.Sprintf(":%d\r\n", item)
		}
	}
	return text
}

// A statement's table is its last word, and "view" is refused.
func tableOf(sql string) string { return sql[strings.LastIndexByte(sql, ' ')+1:] }

func (w *world) answer(words []string) string {
	switch command := words[0]; {
	case command == "FL.CHECK" && w.isStarting:
		return list()
	case command == "FL.CHANGES" && w.isStarting:
		return "+" + allTables.String() + "\r\n"
	case command == "FL.CHECK" && len(words) == 2:
		return list(checkSQL)
	case command == "FL.CHECK" && (words[2] == "" || words[2] == "set refused"):
		return list("refused", "other_database", "it is another database")
	case command == "FL.CHECK":
		return list("ok", words[2], w.validMs, 30_000, 1, 1)
	case command == "FL.CHANGES":
		return "+" + tableNamed(tableOf(words[2])).String() + "\r\n"
	case command == "FL.GET":
		return missReply
	case command == "FL.FILL":
		w.stored[words[1]] = words[2]
	case command == "FL.TAGS" && tableOf(words[2]) == "view", command == "FL.QUERY" && tableOf(words[5]) == "view":
		return list("refused", "view")
	case command == "FL.TAGS":
		return list("ok", "fl:t:s:"+tableOf(words[2])+":id="+strings.Join(words[3:], ""))
	case command == "FL.QUERY":
		read := tableNamed(tableOf(words[5]))
		written, _ := parseTables(words[3])
		if value, ok := w.stored[words[1]]; ok && (words[2] == "0" || !read.intersects(written)) {
			return list("hit", value, 7000, "receipt"+strings.Join(words[6:], ""))
		}
		return list("miss", "L", string(read[:])+"8 bytes.", fakeMaxBytes, "fl:t:s:"+tableOf(words[5])+":*")
	}
	return "+OK\r\n"
}

func (w *world) sent(command string) [][]string {
	w.Lock()
	defer w.Unlock()
	return slices.DeleteFunc(slices.Clone(w.commands), func(words []string) bool { return words[0] != command })
}

func (w *world) timesRun(sql string) int {
	w.Lock()
	defer w.Unlock()
	return len(slices.DeleteFunc(slices.Clone(w.statements), func(other string) bool { return other != sql }))
}

type querier interface {
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

func (w *world) expect(ctx context.Context, db querier, table, wanted string, args ...any) {
	w.t.Helper()
	var got string
	if err := db.QueryRowContext(ctx, "select a from "+table, args...).Scan(&got); err != nil || got != wanted {
		w.t.Errorf("%s gave %q, %v, and not %q", table, got, err, wanted)
	}
}

// Caches "old" for the tables, and then has the database answer "new".
func (w *world) cacheOld(tables ...string) {
	for _, table := range tables {
		w.expect(cached(), w.db, table, "old")
	}
	w.change(func() { w.values = []driver.Value{"new"} })
}

func cached() context.Context { return WithQueryCache(context.Background()) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (w *world) Connect(context.Context) (driver.Conn, error) { return &fakeConn{world: w}, nil }

func (w *world) Driver() driver.Driver { return nil }

// Like MySQL's driver, it has a statement with arguments prepared.
type fakeConn struct {
	driver.Conn
	world *world
}

func (c *fakeConn) Close() error                       { return nil }
func (c *fakeConn) Commit() error                      { return nil }
func (c *fakeConn) Rollback() error                    { return nil }
func (c *fakeConn) ResetSession(context.Context) error { return nil }

func (c *fakeConn) CheckNamedValue(*driver.NamedValue) error { return nil }

func (c *fakeConn) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) { return c, nil }

func (c *fakeConn) Prepare(sql string) (driver.Stmt, error) { return fakeStmt{c, sql}, nil }

func (c *fakeConn) QueryContext(_ context.Context, sql string, args []driver.NamedValue) (driver.Rows, error) {
	if len(args) > 0 {
		return nil, driver.ErrSkip
	}
	return fakeStmt{c, sql}.Query(nil)
}

type fakeStmt struct {
	conn *fakeConn
	sql  string
}

func (s fakeStmt) Close() error  { return nil }
func (s fakeStmt) NumInput() int { return -1 }

func (s fakeStmt) Exec([]driver.Value) (driver.Result, error) {
	_, err := s.Query(nil)
	return driver.ResultNoRows, err
}

func (s fakeStmt) Query([]driver.Value) (driver.Rows, error) {
	w := s.conn.world
	w.Lock()
	defer w.Unlock()
	switch w.statements = append(w.statements, s.sql); {
	case s.sql == checkSQL:
		return &fakeRows{[]driver.Value{w.context}}, w.checkError
	case s.sql == probes[postgres]:
		return &fakeRows{[]driver.Value{time.Unix(0, 0)}}, nil
	case strings.HasPrefix(s.sql, "set "):
		w.context = s.sql
	}
	return &fakeRows{w.values}, nil
}

type fakeRows struct{ values []driver.Value }

func (r *fakeRows) Columns() []string { return []string{"a"} }
func (r *fakeRows) Close() error      { return nil }

func (r *fakeRows) Next(row []driver.Value) error {
	if len(r.values) == 0 {
		return io.EOF
	}
	row[0], r.values = r.values[0], r.values[1:]
	err, _ := row[0].(error)
	return err
}

type serverError struct{ error }

func (serverError) SQLState() string { return "22012" }
