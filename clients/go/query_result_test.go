// What is recorded of a result, and what its key depends on.

package fenceline

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"
)

func (w *world) readAll() (values []driver.Value, err error) {
	rows := must(w.db.QueryContext(cached(), "select a from item"))
	for rows.Next() {
		var value any
		_ = rows.Scan(&value)
		values = append(values, value)
	}
	return values, rows.Err()
}

func TestQueryRowStoresTheWholeResultAndAHitHasTheSameValues(t *testing.T) {
	w, moment := newWorld(t, QueryOptions{}), time.Unix(1e9, 5)
	values := []driver.Value{
		"first", nil, true, int64(math.MinInt64), uint64(math.MaxUint64), float32(1.1), math.Inf(-1), "", []byte{}, []byte(nil),
		moment, moment.UTC(), moment.In(time.FixedZone("", 3601)), time.Time{}, []byte{0, 255},
	}
	w.change(func() { w.values = values })
	w.expect(cached(), w.db, "item", "first")
	if got, err := w.readAll(); !reflect.DeepEqual(got, values) || w.client.Stats().QueryHits != 1 {
		t.Errorf("it gave %#v, %v", got, err)
	}
}

func TestResultThatIsNotWholeOrCannotBeGivenBackIsNotStored(t *testing.T) {
	failure := serverError{errors.New("division by zero")}
	for name, c := range map[string]struct {
		second    driver.Value
		err       error
		oversizes int
	}{
		"server's error": {failure, failure, 0},
		// The driver's Close would not have decoded that row.
		"decoding error": {errors.New("bad date"), nil, 0},
		"unknown type":   {int16(1), nil, 0},
		"too large":      {strings.Repeat("x", fakeMaxBytes), nil, 1},
	} {
		w := newWorld(t, QueryOptions{})
		w.change(func() { w.values = []driver.Value{"first", c.second} })
		err := w.db.QueryRowContext(cached(), "select a from item").Scan(new(string))
		if err != c.err || len(w.sent("FL.FILL")) != 0 || len(w.sent("FL.OVERSIZE")) != c.oversizes {
			t.Errorf("%s: it gave %v, and sent %q", name, err, w.commands)
		}
	}
}

func TestResultThatIsCancelledPartWayIsNotStored(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.change(func() { w.values = []driver.Value{"first", "second"} })
	ctx, cancel := context.WithCancel(cached())
	rows := must(w.db.QueryContext(ctx, "select a from item"))
	rows.Next()
	cancel()
	rows.Close()
	if got, _ := w.readAll(); len(got) != 2 || w.client.Stats().QueryHits != 0 {
		t.Errorf("it gave %q", got)
	}
}

func FuzzResult(f *testing.F) {
	d := &decoding{locations: []*time.Location{time.UTC}}
	whole, _ := appendColumns(nil, fullRows{&fakeRows{}})
	for _, value := range []driver.Value{"text", []byte("bytes"), 1.5, time.Time{}, time.Time{}.In(time.FixedZone("a", 1))} {
		whole, _ = appendValue(whole, value, d)
	}
	for length := range whole {
		f.Add(whole[:length+1])
	}
	f.Fuzz(func(_ *testing.T, bytes []byte) { decodeResult(bytes, d) })
}

type namedID int

type printedID int

func (printedID) String() string { return "now" }

func TestEachArgumentHasItsParameterAndAKeyOfItsOwn(t *testing.T) {
	seven, moment := 7, time.Unix(1e9, 0).UTC()
	keys := map[string][]any{}
	for _, c := range []struct {
		parameters string
		args       []any
	}{
		{"n", []any{nil}}, {"n", []any{(*int)(nil)}}, {"n", []any{sql.NullInt64{}}}, {"n n", []any{nil, nil}},
		{"i7", []any{7}}, {"i7", []any{&seven}}, {"i7", []any{namedID(7)}}, {"i7", []any{sql.NullInt64{Int64: 7, Valid: true}}},
		{"i18446744073709551615", []any{uint64(math.MaxUint64)}}, {"t7", []any{"7"}}, {"t7", []any{[]byte("7")}},
		{"ta tbc", []any{"a", "bc"}}, {"tab tc", []any{"ab", "c"}}, {"t", []any{[]byte{}}}, {"o", []any{[]byte(nil)}},
		{"o", []any{true}}, {"o", []any{false}}, {"o", []any{7.0}}, {"o", []any{7.5}}, {"o", []any{moment}}, {"o", []any{&moment}},
		{"o", []any{moment.Add(1)}}, {"o", []any{moment.In(time.FixedZone("", 60))}},
		{"t{1,2}", []any{[]int64{1, 2}}}, {"t{1} i2", []any{[]int64{1}, int64(2)}}, {`t{"a\",\\",NULL}`, []any{[]any{`a",\`, nil}}},
		{"", []any{printedID(7)}}, {"", []any{struct{}{}}}, {"", []any{map[string]any{}}}, {"", []any{[][]int{{1}}}},
		{"", []any{make([]byte, maxOfferedBytes)}},
	} {
		st := &statement{sql: "select"}
		for _, arg := range c.args {
			st.args = append(st.args, driver.NamedValue{Value: arg})
		}
		o, ok := newOffer(st, &check{decoding: &decoding{knowsTimes: true}})
		if got := strings.Join(o.words[2:], " "); got != c.parameters || ok != (got != "") {
			t.Errorf("%T gave %q, %v", c.args[0], got, ok)
		} else if other, isTaken := keys[o.key()]; ok && isTaken {
			t.Errorf("%#v has the key of %#v", c.args, other)
		}
		keys[o.key()] = c.args
	}
}
