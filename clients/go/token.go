// Tokens, which carry a user's last write to that user's later reads.

package fenceline

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const (
	commitLifeMs = 10 * 60 * 1000
	// Short, because a position from another cell is never reached, and every read with it misses.
	positionLifeMs = 30 * 1000
)

// Token stands for a user's writes, so that reads under WithToken show them in any pod. It lapses after ten minutes.
// The zero Token stands for none.
type Token struct {
	// Milliseconds since 1970, or zero.
	committedMs int64
	// The tables that were not written, so that a token with only a time stands for all tables.
	spared   tableSet
	position position
}

// A place on the bus, unless notedMs is zero.
type position struct {
	bus, offset uint64
	notedMs     int64
}

// Committed returns a token for all that has been committed so far. Call it after the commit returns. It covers
// values that have a rule or dependencies.
func Committed() Token { return Token{committedMs: unixMs()} }

// WithPosition adds the position that Invalidate returned, which covers the key that it was given and that key's
// dependants. An empty or malformed position adds nothing.
func (t Token) WithPosition(text string) Token {
	parsed, _ := parsePosition(text, unixMs())
	return t.Merge(Token{position: parsed})
}

// ParseToken reads what String wrote. The text need not be trusted: if it is malformed the result is the zero Token,
// and a time in the future counts as now.
func ParseToken(text string) Token {
	text, suffix, hasTables := strings.Cut(text, "~")
	fields, nowMs := strings.SplitN(text, "_", 3), unixMs()
	committedMs, ok := parseTime(fields[0], nowMs)
	token, notedMs := Token{committedMs: committedMs}, committedMs
	if ok && len(fields) == 3 {
		notedMs, ok = parseTime(fields[2], nowMs)
	} else if notedMs == 0 {
		notedMs = nowMs
	}
	if ok && len(fields) > 1 {
		token.position, ok = parsePosition(fields[1], notedMs)
	}
	if ok && hasTables {
		var tables tableSet
		tables, ok = parseTables(suffix)
		token = token.withTables(tables)
	}
	if !ok {
		return Token{}
	}
	return token.unexpired()
}

// String returns text that is safe in a cookie, a header or a URL, and that every Fenceline client reads.
func (t Token) String() string {
	t = t.unexpired()
	text := strconv.FormatInt(t.committedMs, 10)
	if t.position.notedMs != 0 {
		text += fmt.Sprintf("_%s_%d", t.position, t.position.notedMs)
	}
	if t.spared != (tableSet{}) {
		text += "~" + t.tables().String()
	}
	return text
}

// Merge returns a token for the writes of both.
func (t Token) Merge(other Token) Token {
	t, other = t.unexpired(), other.unexpired()
	older, newer := t.position, other.position
	if older.notedMs > newer.notedMs {
		older, newer = newer, older
	}
	if older.bus == newer.bus {
		newer.offset = max(older.offset, newer.offset)
	}
	merged := Token{committedMs: max(t.committedMs, other.committedMs), position: newer}
	return merged.withTables(t.tables().union(other.tables()))
}

// The tables that were written.
func (t Token) tables() tableSet {
	if t.committedMs == 0 {
		return tableSet{}
	}
	return t.spared.complement()
}

func (t Token) withTables(written tableSet) Token {
	if t.committedMs != 0 {
		t.spared = written.complement()
	}
	return t
}

func (t Token) unexpired() Token {
	if t == (Token{}) {
		return t
	}
	nowMs := unixMs()
	if nowMs-t.committedMs > commitLifeMs {
		t.committedMs, t.spared = 0, tableSet{}
	}
	if nowMs-t.position.notedMs > positionLifeMs {
		t.position = position{}
	}
	return t
}

// The options of FL.GET that ask for the token's writes.
func (t Token) options() (words []string) {
	if t.committedMs != 0 {
		words = append(words, "SINCE", strconv.FormatInt(t.committedMs, 10))
	}
	if t.position.notedMs != 0 {
		words = append(words, "AFTER", t.position.String())
	}
	return words
}

// The since and tables of FL.QUERY.
func (t Token) queryCondition() (sinceMs int64, written tableSet) {
	if written = t.tables(); written != (tableSet{}) {
		return t.committedMs, written
	} else if t.position.notedMs != 0 {
		// An invalidation follows a commit, and the key's loader must not take the old row from the query cache.
		return t.position.notedMs, allTables
	}
	return 0, written
}

func (p position) String() string { return fmt.Sprintf("%016x-%d", p.bus, p.offset) }

func parsePosition(text string, notedMs int64) (position, bool) {
	busText, offsetText, _ := strings.Cut(text, "-")
	bus, busErr := strconv.ParseUint(busText, 16, 64)
	offset, offsetErr := strconv.ParseUint(offsetText, 10, 64)
	if len(busText) != 16 || busErr != nil || offsetErr != nil {
		return position{}, false
	}
	return position{bus, offset, notedMs}, true
}

func parseTime(text string, nowMs int64) (int64, bool) {
	ms, err := strconv.ParseUint(text, 10, 64)
	return int64(min(ms, uint64(nowMs))), err == nil
}

// Rounded up, so that it is never before a commit that has returned.
func unixMs() int64 { return time.Now().UnixMilli() + 1 }
