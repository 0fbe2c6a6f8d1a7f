// Which statements use the query cache.

package fenceline

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"
	"time"
)

func TestOnlyAContextThatAsksUsesTheCacheAndNeverForAnExcludedTable(t *testing.T) {
	w := newWorld(t, QueryOptions{Exclude: []string{"public.Audit"}})
	w.cacheOld("item", "audit", "sessions", "view")
	w.expect(cached(), w.db, "item", "old")
	w.expect(context.Background(), w.db, "item", "new")
	w.expect(WithoutQueryCache(cached()), w.db, "item", "new")
	for _, table := range []string{"audit", "sessions", "view"} {
		w.expect(cached(), w.db, table, "new")
	}
	if stats := w.client.Stats(); stats.QueryHits != 1 || stats.QueryMisses != 1 || len(w.sent("FL.FILL")) != 1 {
		t.Errorf("it counted %+v, and filled %q", stats, w.sent("FL.FILL"))
	}
	// Another program has stored what this one excludes.
	other := sql.OpenDB(w.client.Connector(w, QueryOptions{Exclude: []string{"item"}}))
	defer other.Close()
	w.expect(cached(), other, "item", "new")
}

func TestStatementThatTheDriverWantsPreparedIsOfferedOnceAndAHitPreparesNothing(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	for _, table := range []string{"item", "item", "view"} {
		w.expect(cached(), w.db, table, "old", 7)
	}
	if offers := w.sent("FL.QUERY"); len(offers) != 3 || offers[0][6] != "i7" || w.timesRun("select a from item") != 1 {
		t.Errorf("it sent %q, and ran %q", offers, w.statements)
	}
}

func TestScopeReadsTheTablesThatItWroteFromTheDatabase(t *testing.T) {
	for name, write := range map[string]func(context.Context, *sql.DB){
		"exec":     func(ctx context.Context, db *sql.DB) { must(db.ExecContext(ctx, "delete from item")) },
		"query":    func(ctx context.Context, db *sql.DB) { must(db.QueryContext(ctx, "delete from item")).Close() },
		"prepared": func(ctx context.Context, db *sql.DB) { must(must(db.Prepare("delete from item")).ExecContext(ctx)) },
		"no scope": func(_ context.Context, db *sql.DB) { must(db.Exec("delete from item")) },
		"transaction": func(ctx context.Context, db *sql.DB) {
			tx := must(db.BeginTx(ctx, nil))
			must(tx.Exec("delete from item"))
			_ = tx.Commit()
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, QueryOptions{})
			w.cacheOld("item", "other")
			ctx, bystander := cached(), cached()
			if write(ctx, w.db); len(w.sent("FL.CHANGES")) != 0 {
				t.Error("it asked for the tables before they were needed")
			}
			if name != "no scope" {
				w.expect(bystander, w.db, "item", "old")
			}
			w.expect(ctx, w.db, "other", "old")
			w.expect(ctx, w.db, "item", "new")
			if asked := w.sent("FL.CHANGES"); len(asked) != 1 {
				t.Errorf("it sent %q", asked)
			}
		})
	}
}

func TestWriteCountsFromItsCommit(t *testing.T) {
	w, ctx := newWorld(t, QueryOptions{}), cached()
	tx, pinned := must(w.db.BeginTx(ctx, nil)), must(w.db.Conn(ctx))
	must(tx.Exec("delete from item"))
	must(pinned.ExecContext(ctx, "begin; delete from item"))
	for _, commit := range []func(){func() { _ = tx.Commit() }, func() { must(pinned.ExecContext(ctx, "commit")) }} {
		for written := TokenOf(ctx).committedMs; unixMs() <= written; {
			time.Sleep(time.Millisecond)
		}
		before := unixMs()
		if commit(); TokenOf(ctx).committedMs < before || TokenOf(ctx).tables() != tableNamed("item") {
			t.Errorf("at %d the token was %v", before, TokenOf(ctx))
		}
	}
}

func TestMoreWritesThanAreRememberedCountForAllTables(t *testing.T) {
	w, ctx := newWorld(t, QueryOptions{}), cached()
	w.cacheOld("item")
	must(w.db.ExecContext(ctx, "delete from item"))
	for n := range 3 * maxLoggedWrites {
		must(w.db.ExecContext(ctx, fmt.Sprintf("delete /* %d */ from other", n)))
	}
	w.expect(ctx, w.db, "item", "new")
	if kept := len(scopeOf(ctx).request.writes.times); kept > maxLoggedWrites {
		t.Errorf("it kept %d", kept)
	}
}

func TestOnlyAReadOnlyTransactionAtReadCommittedUsesTheCache(t *testing.T) {
	for options, wanted := range map[sql.TxOptions]string{
		{}: "new", {Isolation: sql.LevelReadCommitted}: "new", {ReadOnly: true, Isolation: sql.LevelRepeatableRead}: "new",
		{ReadOnly: true}: "old", {ReadOnly: true, Isolation: sql.LevelReadCommitted}: "old",
	} {
		w, ctx := newWorld(t, QueryOptions{}), cached()
		w.cacheOld("item")
		tx := must(w.db.BeginTx(ctx, &options))
		w.expect(ctx, tx, "item", wanted)
		must(tx.Exec("set local a"))
		if w.expect(ctx, tx, "item", "new"); w.timesRun(checkSQL) != 1 {
			t.Errorf("it ran %q", w.statements)
		}
		_ = tx.Rollback()
	}
}

func TestTransactionThatAStatementBeganUsesNoCacheUntilItEnds(t *testing.T) {
	w, ctx := newWorld(t, QueryOptions{}), cached()
	w.cacheOld("item")
	pinned := must(w.db.Conn(ctx))
	for _, step := range [][2]string{{"begin", "new"}, {"rollback to a", "new"}, {"rollback", "old"}} {
		must(pinned.ExecContext(context.Background(), step[0]))
		w.expect(ctx, pinned, "item", step[1])
	}
}

func TestReadsAfterALockGoToTheDatabase(t *testing.T) {
	w, ctx := newWorld(t, QueryOptions{}), cached()
	w.cacheOld("item")
	pinned := must(w.db.Conn(ctx))
	must(pinned.ExecContext(ctx, "select pg_advisory_lock(1)"))
	w.expect(ctx, w.db, "item", "new")
	w.expect(cached(), pinned, "item", "new")
	pinned.Close()
	w.expect(cached(), w.db, "item", "old")
}

func TestSessionChangeWithNoScopeIsFollowed(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.cacheOld("item")
	must(w.db.Exec("set search_path"))
	w.expect(cached(), w.db, "item", "new")
}

func TestStatementPreparedBeforeASessionChangeUsesNoCache(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	prepared := must(w.db.Prepare("select a from item"))
	defer prepared.Close()
	var value string
	for _, change := range []bool{false, true} {
		if change {
			must(w.db.Exec("set search_path"))
		}
		if err := prepared.QueryRowContext(cached()).Scan(&value); err != nil || len(w.sent("FL.QUERY")) != 1 {
			t.Errorf("it gave %v, and sent %q", err, w.sent("FL.QUERY"))
		}
	}
}

func TestRawReachesTheDriverAndCountsAsAnyWrite(t *testing.T) {
	w, ctx := newWorld(t, QueryOptions{}), cached()
	w.cacheOld("item")
	pinned := must(w.db.Conn(ctx))
	err := Raw(ctx, pinned, func(driverConn any) error { return driverConn.(*fakeConn).Commit() })
	w.expect(cached(), pinned, "item", "new")
	if pinned.Close(); err != nil || TokenOf(ctx).tables() != allTables {
		t.Errorf("it gave %v, and the token %v", err, TokenOf(ctx))
	}
	if w.expect(cached(), w.db, "item", "old"); w.timesRun(checkSQL) != 2 {
		t.Errorf("it ran %q", w.statements)
	}
}

func TestConnectionWhoseCheckHasLapsedNeitherHitsNorFills(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.cacheOld("item")
	w.db.SetMaxIdleConns(0)
	w.change(func() { w.validMs = 0 })
	w.expect(cached(), w.db, "item", "new")
	if w.expect(cached(), w.db, "other", "new"); len(w.sent("FL.FILL")) != 1 {
		t.Errorf("it filled %q", w.sent("FL.FILL"))
	}
}

func TestFailedCheckIsReportedAndNotRepeatedByNewConnections(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.change(func() { w.checkError = errors.New("no such table") })
	w.db.SetMaxIdleConns(0)
	w.cacheOld("item")
	w.expect(cached(), w.db, "item", "new")
	if sent := fmt.Sprint(w.sent("FL.CHECK")); w.timesRun(checkSQL) != 1 || sent != "[[FL.CHECK postgres] [FL.CHECK postgres ]]" {
		t.Errorf("it ran %q, and sent %s", w.statements, sent)
	}
}

func TestHungSidecarIsWaitedForOnceAndUsedAgainWhenItAnswers(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.cacheOld("item")
	w.change(func() { w.isHung = true })
	// The wait for the sidecar must leave time for the database.
	short, stop := context.WithTimeout(cached(), queryTimeout)
	defer stop()
	w.expect(short, w.db, "item", "new")
	writer := cached()
	must(w.db.ExecContext(writer, "delete from other"))
	for ; len(w.sent("PING")) < 2 && len(w.sent("FL.QUERY")) == 2; time.Sleep(time.Millisecond) {
		w.expect(cached(), w.db, "item", "new")
	}
	if len(w.sent("FL.QUERY")) != 2 || TokenOf(writer).tables() != allTables {
		t.Errorf("it sent %q, and gave the token %v", w.sent("FL.QUERY"), TokenOf(writer))
	}
	w.change(func() { w.isHung = false })
	for limit := now() + 30*time.Second; w.client.Stats().QueryHits == 0; time.Sleep(time.Millisecond) {
		if must(w.db.QueryContext(cached(), "select a from item")).Close(); now() > limit {
			t.Fatal("it never hit again")
		}
	}
}
