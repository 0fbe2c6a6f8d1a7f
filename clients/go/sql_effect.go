// Tells from a statement's text what it may do to its connection and its scope. Whatever is not understood may write and
// may change the session. Whether a result can be cached is for the sidecar to say.

package fenceline

import "strings"

type effect uint16

const (
	// It is more than BEGIN, COMMIT and their like.
	reads effect = 1 << iota
	// It is not one SELECT from tables, so the sidecar is not asked for its result.
	bypasses
	writes
	locks
	changesSession
	// It leaves something in a MySQL session that no check can see, such as a temporary table.
	spoilsSession
	// It asks MySQL how many rows the statement before it found.
	countsRows
	// It sets up the next transaction, and MySQL would take a check for that.
	setsTransaction
	begins
	commits
	// No transaction is open once it has succeeded.
	ends

	unknownEffect = reads | bypasses | writes | changesSession
)

func (e effect) has(any effect) bool { return e&any != 0 }

func effectOf(sql string, d dialect) effect {
	text := strings.ToLower(sql)
	total, isClosed := effectAsRead(lexer{text, d, false})
	if strings.Contains(text, `\`) {
		// Where a string ends depends on the session, so both readings count.
		other, isOtherClosed := effectAsRead(lexer{text, d, true})
		if isClosed && isOtherClosed && (total ^ other).has(ends) {
			total, other = total&^ends, other&^ends
		}
		total, isClosed = total|other, isClosed || isOtherClosed
	}
	if !isClosed {
		total |= unknownEffect
	}
	// The strings are searched too, since PREPARE and EXECUTE IMMEDIATE run them.
	if d == mysql && total&(bypasses|changesSession) == bypasses|changesSession && strings.Contains(text, "temporary") {
		total |= spoilsSession
	}
	return total
}

// The effect of all statements in the text, up to any that is not closed.
func effectAsRead(l lexer) (total effect, isClosed bool) {
	for count, words := 0, (statementWords{}); ; {
		token := l.next()
		if token == unclosed {
			return total &^ ends, false
		} else if token != ";" && token != endOfText {
			words.add(token, l.dialect)
			continue
		}
		if words.last != "" {
			one := words.effect(l.dialect)
			if one.has(begins) {
				total &^= ends
			}
			if total, count = total|one, count+1; count > 1 {
				total |= bypasses
			}
		}
		if words = (statementWords{}); token == endOfText {
			return total, true
		}
	}
}

// What matters of one statement's tokens.
type statementWords struct {
	first, second    string
	last, beforeLast string
	// The tokens since INTO have all been part of a table's name.
	isInTarget bool
	// What its clauses and calls do, if it is a query or a plain write.
	found effect

	hasFrom, hasTo, isChained bool
}

func (w *statementWords) add(token string, d dialect) {
	if w.first == "" && token != "(" && token != runComment {
		w.first = token
	} else if w.first != "" && w.second == "" {
		w.second = token
	}
	switch {
	case token == "(":
		w.addCall()
	case token == runComment:
		w.found |= unknownEffect
	case token == "@" && d == mysql:
		w.found |= bypasses
	case w.last != ".":
		w.addKeyword(token)
	}
	w.isInTarget = token == "into" || w.isInTarget && (w.last == "into" || w.last == "." || token == ".")
	w.last, w.beforeLast = token, w.last
}

func (w *statementWords) addKeyword(word string) {
	switch word {
	case "from":
		w.hasFrom = true
	case "to":
		w.hasTo = true
	case "chain":
		w.isChained = w.last != "no"
	case "update", "share":
		if w.last == "for" || w.last == "in" || w.last == "key" && w.beforeLast != "duplicate" {
			w.found |= bypasses | locks
		} else if word == "update" {
			w.found |= bypasses | writes
		}
	case "insert", "delete", "merge":
		w.found |= bypasses | writes
	case "into":
		if w.last != "insert" && w.last != "replace" && w.last != "ignore" && w.last != "merge" {
			w.found |= unknownEffect
		}
	case "sql_calc_found_rows":
		w.found |= bypasses
	}
}

// Looks at the token before a parenthesis.
func (w *statementWords) addCall() {
	name := w.last
	switch {
	case name == "" || name != quotedName && !isWordByte(name[0]) || w.isInTarget || w.beforeLast == "as":
	case name == "found_rows":
		w.found |= bypasses | countsRows
	case name == "row_count" || name == "last_insert_id":
		w.found |= bypasses
	case name == "get_lock" || strings.HasPrefix(name, "pg_") && strings.Contains(name, "advisory"):
		w.found |= bypasses | locks
	case w.beforeLast == "." || !harmless[name]:
		w.found |= writes | changesSession
	}
}

func (w *statementWords) effect(d dialect) effect {
	verb, control := w.first, bypasses|w.found&changesSession
	if verb == "xa" && (w.second == "commit" || w.second == "rollback") {
		verb = w.second
	} else if d == postgres && verb == "end" {
		verb = "commit"
	}
	switch verb {
	case "select", "with", "values", "table":
		if !w.hasFrom && verb != "table" {
			return reads | bypasses | w.found
		}
		return reads | w.found
	case "insert", "update", "delete", "replace", "merge":
		return reads | bypasses | writes | w.found
	case "begin", "start", "xa":
		if w.second == "not" {
			return unknownEffect | begins
		}
		return control | begins
	case "commit", "rollback", "abort":
		if verb == "commit" {
			control |= commits
		}
		if w.isChained {
			return control | begins
		} else if w.hasTo {
			return control
		}
		return control | ends
	case "savepoint", "release":
		return control
	case "show":
		return reads | bypasses
	case "set", "reset", "use", "discard":
		if w.second == "transaction" {
			return bypasses | setsTransaction
		}
		return reads | bypasses | changesSession | w.found
	case "lock":
		if d == mysql {
			return reads | bypasses | locks | spoilsSession
		}
		return reads | bypasses | locks
	}
	return unknownEffect | w.found&locks
}
