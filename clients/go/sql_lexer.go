// Splits SQL into words and signs, leaving out strings and comments.

package fenceline

import "strings"

// How the sidecar names a database's SQL.
type dialect string

const (
	postgres dialect = "postgres"
	mysql    dialect = "mysql"
)

// The tokens that do not stand for themselves.
const (
	endOfText = ""
	// A string or a comment has no end, so the database will refuse the statement.
	unclosed   = "''"
	someString = "'"
	// In MySQL it may be a string too.
	quotedName = `"`
	// The start of a comment whose content some versions of MySQL run. That content follows as tokens.
	runComment = "/*!"
)

type lexer struct {
	// In lower case.
	rest    string
	dialect dialect
	// Whether a backslash escapes a quote in an ordinary string, which is a setting of the session.
	hasEscapes bool
}

func isWordByte(b byte) bool {
	return 'a' <= b && b <= 'z' || '0' <= b && b <= '9' || b == '_' || b == '$' || b >= 0x80
}

func (l *lexer) next() string {
	for l.rest != "" {
		rest, isMySQL := l.rest, l.dialect == mysql
		switch first := rest[0]; {
		case first <= ' ':
			l.rest = rest[1:]
		case first == '\'':
			return l.quoted(l.hasEscapes, someString)
		case first == '"':
			return l.quoted(l.hasEscapes && isMySQL, quotedName)
		case first == '`' && isMySQL:
			return l.quoted(false, quotedName)
		case first == '$' && !isMySQL:
			return l.dollar()
		case !isMySQL && strings.HasPrefix(rest, "e'"):
			l.rest = rest[1:]
			return l.quoted(true, someString)
		case isWordByte(first):
			return l.word()
		case first == '#' && isMySQL, strings.HasPrefix(rest, "--") && (!isMySQL || len(rest) == 2 || rest[2] <= ' '):
			l.skipLine()
		case isMySQL && (strings.HasPrefix(rest, "/*!") || strings.HasPrefix(rest, "/*m!")):
			l.rest = strings.TrimLeft(rest[strings.IndexByte(rest, '!')+1:], "0123456789")
			return runComment
		case strings.HasPrefix(rest, "/*"):
			if !l.skipComment() {
				return unclosed
			}
		default:
			return l.take(1)
		}
	}
	return endOfText
}

func (l *lexer) take(length int) (token string) {
	token, l.rest = l.rest[:length], l.rest[length:]
	return token
}

func (l *lexer) word() string {
	length := 1
	for length < len(l.rest) && isWordByte(l.rest[length]) {
		length++
	}
	return l.take(length)
}

func (l *lexer) quoted(hasEscapes bool, token string) string {
	for at, quote := 1, l.rest[0]; at < len(l.rest); at++ {
		if isQuote := l.rest[at] == quote; isQuote && (at+1 == len(l.rest) || l.rest[at+1] != quote) {
			l.take(at + 1)
			return token
		} else if isQuote || hasEscapes && l.rest[at] == '\\' {
			at++
		}
	}
	return unclosed
}

// A parameter such as $1, or a string such as $tag$text$tag$.
func (l *lexer) dollar() string {
	length := 1
	for length < len(l.rest) && l.rest[length] != '$' && isWordByte(l.rest[length]) {
		length++
	}
	if length == len(l.rest) || l.rest[length] != '$' || '0' <= l.rest[1] && l.rest[1] <= '9' {
		return l.take(length)
	}
	tag := l.take(length + 1)
	var isClosed bool
	if _, l.rest, isClosed = strings.Cut(l.rest, tag); !isClosed {
		return unclosed
	}
	return someString
}

func (l *lexer) skipLine() {
	ends := "\n\r"
	if l.dialect == mysql {
		ends = "\n"
	}
	if length := strings.IndexAny(l.rest, ends); length >= 0 {
		l.take(length)
	} else {
		l.rest = ""
	}
}

// PostgreSQL's comments nest.
func (l *lexer) skipComment() (isClosed bool) {
	for at, depth := 2, 1; at+2 <= len(l.rest); at++ {
		if pair := l.rest[at : at+2]; pair == "/*" && l.dialect != mysql {
			at, depth = at+1, depth+1
		} else if pair == "*/" {
			if at, depth = at+1, depth-1; depth == 0 {
				l.take(at + 1)
				return true
			}
		}
	}
	return false
}
