// What a loader's statements add to its fill.

package fenceline

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// The options of the fill after its lease, or nil if there was none.
func (w *world) fillAfter(ctx context.Context, load func(context.Context)) []string {
	must(w.client.GetOrLoad(ctx, "page", func(ctx context.Context) (Row, error) {
		load(ctx)
		return loadValue(ctx)
	}))
	if fills := w.sent("FL.SET"); len(fills) > 0 {
		return fills[0][5:]
	}
	return nil
}

func TestLoaderIsProvedOnlyIfItSaysSoAndEveryStatementWasJudged(t *testing.T) {
	const inputs = "USES 1 receipt TAGS 2 fl:t:s:missed:* fl:t:s:uncached:id=i7"
	for name, c := range map[string]struct {
		more   func(context.Context, *world)
		proves bool
	}{
		"unmarked": {func(context.Context, *world) {}, false},
		"marked":   {func(ctx context.Context, _ *world) { Complete(ctx) }, true},
		"refused":  {func(ctx context.Context, w *world) { Complete(ctx); w.expect(ctx, w.db, "view", "new") }, false},
		"wrote":    {func(ctx context.Context, w *world) { Complete(ctx); must(w.db.ExecContext(ctx, "delete from a")) }, false},
		"unknown argument": {
			func(ctx context.Context, w *world) { Complete(ctx); w.expect(ctx, w.db, "a", "new", struct{}{}) }, false,
		},
		"unchecked": {func(ctx context.Context, w *world) {
			Complete(ctx)
			must(w.db.Exec("set refused"))
			w.expect(ctx, w.db, "a", "new")
		}, false},
	} {
		w := newWorld(t, QueryOptions{})
		w.cacheOld("hit")
		fill := w.fillAfter(cached(), func(ctx context.Context) {
			w.expect(ctx, w.db, "hit", "old")
			w.expect(ctx, w.db, "missed", "new")
			w.expect(WithoutQueryCache(ctx), w.db, "uncached", "new", 7)
			c.more(ctx, w)
		})
		if rest, ok := strings.CutPrefix(strings.Join(fill, " "), inputs); !ok || (rest == " COMPLETE") != c.proves {
			t.Errorf("%s: it sent %q", name, fill)
		}
	}
}

func TestCompleteLoaderWhoseQueriesHadAnotherContextIsNotProved(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	fill := w.fillAfter(context.Background(), func(ctx context.Context) {
		Complete(ctx)
		w.expect(context.Background(), w.db, "item", "old")
	})
	if fill == nil || len(fill) != 0 {
		t.Errorf("it sent %q", fill)
	}
}

func TestLoaderWithThousandsOfStatementsIsStillProved(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	readAll := func(ctx context.Context, count int) {
		for n := range count {
			w.expect(ctx, w.db, "item", "old", n)
		}
	}
	readAll(cached(), maxReceipts+1)
	fill := w.fillAfter(cached(), func(ctx context.Context) { Complete(ctx); readAll(ctx, maxReceipts+maxTags) })
	if len(fill) < 4 || !slices.Equal(fill[len(fill)-4:], []string{"TAGS", "1", "fl:t:s:item:*", "COMPLETE"}) {
		t.Errorf("it sent %d words", len(fill))
	}
}

func TestLoaderInAnOlderTransactionIsDatedBackAndNotStoredOnceThatHasWritten(t *testing.T) {
	for _, hasWritten := range []bool{false, true} {
		w := newWorld(t, QueryOptions{})
		tx := must(w.db.Begin())
		if hasWritten {
			must(tx.Exec("delete from item"))
		}
		fill := w.fillAfter(context.Background(), func(ctx context.Context) { w.expect(ctx, tx, "item", "old") })
		if _ = tx.Rollback(); hasWritten != (fill == nil) || !hasWritten && fill[0] != "EARLIER" {
			t.Errorf("%v: it sent %q", hasWritten, fill)
		}
	}
}

func TestEarlierReadIsAsOldAsTheScopesOldestQueryHit(t *testing.T) {
	w, ctx, began := newWorld(t, QueryOptions{}), cached(), time.Now()
	w.cacheOld("item")
	w.expect(ctx, w.db, "item", "old")
	fill := w.fillAfter(WithEarlierRead(ctx, began), func(context.Context) {})
	if len(fill) != 2 || must(strconv.Atoi(fill[1])) < 7000 {
		t.Errorf("it sent %q", fill)
	}
}
