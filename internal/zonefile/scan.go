package zonefile

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"
)

const (
	noBreakSpace = "\u00a0"
	// maxEntry is room for the longest record's data, with every byte escaped.
	maxEntry = 512 << 10
)

// token is a run of text without spaces, except within its quotes. Quotes and escapes are kept.
type token struct {
	text string
	line int
}

// entry is one record or directive: a line, or several within parentheses.
type entry struct {
	tokens []token
	// indented says that a record has the name of the one before it.
	indented bool
}

// lineError is a fault at a known line of the file that is being read.
type lineError struct {
	line int
	error
}

func (t token) errorf(format string, args ...any) error {
	return lineError{t.line, fmt.Errorf(format, args...)}
}

// scanner splits a file into entries (RFC 1035, section 5.1).
type scanner struct {
	rest string
	line int
}

// next returns the next entry, which has at least one token, or io.EOF.
func (s *scanner) next() (entry, error) {
	var e entry
	opened, size := 0, 0 // opened is the line of a "(" that is not closed yet.
	for s.rest != "" {
		here := token{line: s.line}
		switch c := s.rest[0]; {
		case c == '\n':
			if s.rest, s.line = s.rest[1:], s.line+1; opened == 0 && len(e.tokens) > 0 {
				return e, nil
			}
			e.indented = e.indented && opened != 0
		case c == ';':
			comment, _, _ := strings.Cut(s.rest, "\n")
			s.rest = s.rest[len(comment):]
		case c == '(' && opened != 0:
			return e, token{line: opened}.errorf(`the "(" is not closed before the one on line %d`, s.line)
		case c == '(':
			s.rest, opened = s.rest[1:], s.line
		case c == ')' && opened == 0:
			return e, here.errorf(`the ")" closes nothing`)
		case c == ')':
			s.rest, opened = s.rest[1:], 0
		case spaceLength(s.rest) > 0:
			s.rest, e.indented = s.rest[spaceLength(s.rest):], e.indented || len(e.tokens) == 0
		default:
			n, err := tokenLength(s.rest)
			if err != nil {
				return e, lineError{s.line, err}
			}
			here.text, s.rest = s.rest[:n], s.rest[n:]
			if e.tokens, size = append(e.tokens, here), size+n+1; size > maxEntry {
				return e, e.tokens[0].errorf("the record is longer than the limit of %d bytes", maxEntry)
			}
		}
	}
	switch {
	case opened != 0:
		return e, token{line: opened}.errorf(`the "(" is never closed`)
	case len(e.tokens) == 0:
		return e, io.EOF
	}
	return e, nil
}

// spaceLength counts as space what a web page or an old editor leaves in a file.
func spaceLength(text string) int {
	switch {
	case text[0] == ' ' || text[0] == '\t' || text[0] == '\f' || text == "\x1a":
		return 1
	case strings.HasPrefix(text, noBreakSpace):
		return len(noBreakSpace)
	}
	return 0
}

func tokenLength(text string) (int, error) {
	quoted, i := false, 0
	for ; i < len(text) && text[i] != '\n'; i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\':
			if err := checkEscape(text[i+1:]); err != nil {
				return 0, err
			}
			i++
		case quoted:
		case c == ';' || c == '(' || c == ')' || spaceLength(text[i:]) > 0:
			return i, nil
		case c < ' ' || c > '~':
			// Served as bytes, a curly quote or an accented name would match nothing that its author meant.
			r, _ := utf8.DecodeRuneInString(text[i:])
			return 0, fmt.Errorf(`%q (%U) cannot stand outside straight quotes; write an international name in its xn-- form, and other bytes as \DDD`, r, r)
		}
	}
	if quoted {
		return 0, errors.New("a quote is not closed on its line")
	}
	return i, nil
}

func checkEscape(after string) error {
	if after == "" || after[0] < ' ' && after[0] != '\t' || after[0] > '~' {
		return errors.New("a backslash must be followed by an ASCII character on its line")
	}
	if !isDigit(after[0]) || len(after) >= 3 && isDigit(after[1]) && isDigit(after[2]) && after[:3] <= "255" {
		return nil
	}
	return errors.New(`a numeric escape needs three digits, from \000 to \255`)
}

func isDigit(c byte) bool { return c >= '0' && c <= '9' }

// unquote returns text without the quotes around it, and whether it had them.
func unquote(text string) (string, bool) {
	if len(text) < 2 || text[0] != '"' || text[len(text)-1] != '"' {
		return text, false
	}
	return text[1 : len(text)-1], true
}
