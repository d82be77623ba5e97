package script

import (
	"strings"
	"unicode"
)

const (
	maxCaptures     = 32
	maxPatternDepth = 200
	// stepsPerCheck of a match take some tens of microseconds.
	stepsPerCheck = 1 << 14

	noMatch = -1
	// A capture's end may be one of these.
	unfinished, positionOnly = -1, -2
)

// matcher matches Lua 5.1's patterns by backtracking, under the meter.
// gopher-lua's own cannot be interrupted, and a short pattern keeps it busy for years.
type matcher struct {
	*run
	text, pattern string
	anchored      bool
	// start and end are those of the last match.
	start, end  int
	captures    []capture
	depth, work int
}

type capture struct{ start, end int }

func (r *run) matcher(text, pattern string) *matcher {
	pattern, anchored := strings.CutPrefix(pattern, "^")
	return &matcher{run: r, text: text, pattern: pattern, anchored: anchored}
}

func (m *matcher) step(work int) {
	if m.work += work; m.work > stepsPerCheck {
		m.work = 0
		m.check()
	}
}

// search finds the first match at or after an offset.
func (m *matcher) search(from int) bool {
	for m.start = from; m.start <= len(m.text); m.start++ {
		m.captures, m.depth = m.captures[:0], 0
		if m.end = m.try(m.start, m.pattern); m.end != noMatch || m.anchored {
			return m.end != noMatch
		}
	}
	return false
}

// try returns where a match of pattern at the offset ends.
func (m *matcher) try(at int, pattern string) int {
	if m.depth++; m.depth > maxPatternDepth {
		m.state.RaiseError("pattern too complex")
	}
	defer func() { m.depth-- }()
	for m.step(1); pattern != "" && at != noMatch; m.step(1) {
		switch {
		case strings.HasPrefix(pattern, "()"):
			return m.open(capture{at, positionOnly}, pattern[2:])
		case pattern[0] == '(':
			return m.open(capture{at, unfinished}, pattern[1:])
		case pattern[0] == ')':
			return m.close(at, pattern[1:])
		case pattern == "$":
			if at < len(m.text) {
				return noMatch
			}
			return at
		case len(pattern) > 1 && pattern[0] == '%' && strings.IndexByte("bf0123456789", pattern[1]) >= 0:
			at, pattern = m.special(at, pattern)
			continue
		}
		class, rest := m.cutClass(pattern)
		if rest != "" && strings.IndexByte("?*+-", rest[0]) >= 0 {
			return m.repeated(at, class, rest[0], rest[1:])
		}
		if !m.fits(at, class) {
			return noMatch
		}
		at, pattern = at+1, rest
	}
	return at
}

func (m *matcher) repeated(at int, class string, operator byte, rest string) int {
	if operator == '-' {
		for ; ; at++ {
			if end := m.try(at, rest); end != noMatch || !m.fits(at, class) {
				return end
			}
		}
	}
	least, most := at, at
	if operator == '+' {
		least++
	}
	for (operator != '?' || most == at) && m.fits(most, class) {
		most++
	}
	for ; most >= least; most-- {
		if end := m.try(most, rest); end != noMatch {
			return end
		}
	}
	return noMatch
}

func (m *matcher) open(c capture, rest string) int {
	if len(m.captures) == maxCaptures {
		m.state.RaiseError("too many captures")
	}
	m.captures = append(m.captures, c)
	end := m.try(c.start, rest)
	if end == noMatch {
		m.captures = m.captures[:len(m.captures)-1]
	}
	return end
}

func (m *matcher) close(at int, rest string) int {
	i := len(m.captures) - 1
	for i >= 0 && m.captures[i].end != unfinished {
		i--
	}
	if i < 0 {
		m.state.RaiseError("invalid pattern capture")
	}
	m.captures[i].end = at
	end := m.try(at, rest)
	if end == noMatch {
		m.captures[i].end = unfinished
	}
	return end
}

// special matches the balance, frontier or back-reference that pattern starts with.
func (m *matcher) special(at int, pattern string) (end int, rest string) {
	switch pattern[1] {
	case 'b':
		if len(pattern) < len("%b()") {
			m.state.RaiseError("unbalanced pattern")
		}
		return m.balanced(at, pattern[2], pattern[3]), pattern[4:]
	case 'f':
		if !strings.HasPrefix(pattern, "%f[") {
			m.state.RaiseError("missing '[' after '%%f' in pattern")
		}
		set, rest := m.cutClass(pattern[2:])
		if m.step(len(set)); inSet(m.byteAt(at-1), set) || !inSet(m.byteAt(at), set) {
			at = noMatch
		}
		return at, rest
	}
	i := int(pattern[1]) - '1'
	if i < 0 || i >= len(m.captures) || m.captures[i].end == unfinished {
		m.state.RaiseError("invalid capture index")
	}
	c := m.captures[i]
	if m.step(max(0, c.end-c.start)); c.end == positionOnly || !strings.HasPrefix(m.text[at:], m.text[c.start:c.end]) {
		return noMatch, ""
	}
	return at + c.end - c.start, pattern[2:]
}

// byteAt returns 0 outside the text.
func (m *matcher) byteAt(at int) byte {
	if at < 0 || at >= len(m.text) {
		return 0
	}
	return m.text[at]
}

func (m *matcher) balanced(at int, opening, closing byte) int {
	if at == len(m.text) || m.text[at] != opening {
		return noMatch
	}
	for open := 1; at+1 < len(m.text); m.step(1) {
		switch at++; m.text[at] {
		case closing:
			if open--; open == 0 {
				return at + 1
			}
		case opening:
			open++
		}
	}
	return noMatch
}

// cutClass splits off the part of a pattern that matches one byte.
func (m *matcher) cutClass(pattern string) (class, rest string) {
	size := 1
	switch pattern[0] {
	case '%':
		if size = 2; len(pattern) < size {
			m.state.RaiseError("malformed pattern (ends with '%%')")
		}
	case '[':
		if strings.HasPrefix(pattern, "[^") {
			size++
		}
		for first := size; size < len(pattern) && (size == first || pattern[size] != ']'); size++ {
			if pattern[size] == '%' {
				size++
			}
		}
		if size++; size > len(pattern) {
			m.state.RaiseError("malformed pattern (missing ']')")
		}
	}
	return pattern[:size], pattern[size:]
}

func (m *matcher) fits(at int, class string) bool {
	switch m.step(len(class)); {
	case at == len(m.text):
		return false
	case class[0] == '%':
		return inClass(m.text[at], class[1])
	case class[0] == '[':
		return inSet(m.text[at], class)
	default:
		return class == "." || class[0] == m.text[at]
	}
}

func inSet(c byte, set string) bool {
	members, negated := strings.CutPrefix(set[1:len(set)-1], "^")
	for i := 0; i < len(members); i++ {
		found := members[i] == c
		if members[i] == '%' && i+1 < len(members) {
			i++
			found = inClass(c, members[i])
		} else if i+2 < len(members) && members[i+1] == '-' {
			found = members[i] <= c && c <= members[i+2]
			i += 2
		}
		if found {
			return !negated
		}
	}
	return negated
}

var classes = [256]func(rune) bool{
	'a': unicode.IsLetter, 'c': unicode.IsControl, 'd': unicode.IsDigit, 'l': unicode.IsLower, 's': unicode.IsSpace, 'u': unicode.IsUpper,
	'p': func(r rune) bool { return unicode.IsPunct(r) || unicode.IsSymbol(r) },
	'w': func(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) },
	'x': func(r rune) bool { return unicode.Is(unicode.ASCII_Hex_Digit, r) },
	'z': func(r rune) bool { return r == 0 },
}

// inClass matches %name. A capital names the opposite, and any other byte stands for itself.
func inClass(c, name byte) bool {
	opposite := 'A' <= name && name <= 'Z'
	test := classes[name]
	if opposite {
		test = classes[name-'A'+'a']
	}
	if test == nil {
		return c == name
	}
	return (c <= unicode.MaxASCII && test(rune(c))) != opposite
}
