package script

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// maxSubstituting bounds gsub within gsub, each of which holds a string that weigh cannot see.
const maxSubstituting = 8

// searchFrom returns a matcher for a function's first two arguments, and the offset that its third gives.
func (r *run) searchFrom(l *lua.LState) (m *matcher, from int) {
	m = r.matcher(checkString(l, 1), checkString(l, 2))
	if from = optInt(l, 3, 1); from < 0 {
		from += len(m.text) + 1
	}
	return m, min(max(from-1, 0), len(m.text))
}

func (r *run) find(l *lua.LState) int {
	m, from := r.searchFrom(l)
	if pattern := checkString(l, 2); lua.LVAsBool(l.Get(4)) || !strings.ContainsAny(pattern, "^$*+?.([%-") {
		if at := strings.Index(m.text[from:], pattern); at >= 0 {
			return push(l, lua.LNumber(from+at+1), lua.LNumber(from+at+len(pattern)))
		}
	} else if m.search(from) {
		return push(l, lua.LNumber(m.start+1), lua.LNumber(m.end)) + m.pushCaptures(len(m.captures))
	}
	return push(l, lua.LNil)
}

func (r *run) match(l *lua.LState) int {
	if m, from := r.searchFrom(l); m.search(from) {
		return m.pushCaptures(max(1, len(m.captures)))
	}
	return push(l, lua.LNil)
}

func (r *run) gmatch(l *lua.LState) int {
	text, pattern := checkString(l, 1), checkString(l, 2)
	m, from := r.matcher(text, pattern), 0
	m.pattern, m.anchored = pattern, false
	next := func(*lua.LState) int {
		if !m.search(from) {
			return 0
		}
		from = max(m.end, m.start+1)
		return m.pushCaptures(max(1, len(m.captures)))
	}
	return push(l, l.NewClosure(next, lua.LString(text), lua.LString(pattern))) // As upvalues they are weighed.
}

func (r *run) gsub(l *lua.LState) int {
	m := r.matcher(checkString(l, 1), checkString(l, 2))
	l.CheckTypes(3, lua.LTString, lua.LTNumber, lua.LTTable, lua.LTFunction)
	with, limit := l.Get(3), optInt(l, 4, len(m.text)+1)
	if m.anchored {
		limit = min(limit, 1)
	}
	defer func() { r.substituting-- }()
	if r.substituting++; r.substituting > maxSubstituting {
		l.RaiseError("too many nested calls of 'gsub'")
	}
	var out strings.Builder
	count, copied := 0, 0
	for from := 0; count < limit && m.search(from); count++ {
		r.write(&out, m.text[copied:m.start])
		m.substitute(&out, with)
		copied, from = m.end, max(m.end, m.start+1)
	}
	r.write(&out, m.text[copied:])
	return push(l, lua.LString(out.String()), lua.LNumber(count))
}

// substitute writes what takes the place of the current match.
func (m *matcher) substitute(out *strings.Builder, with lua.LValue) {
	l, whole := m.state, m.text[m.start:m.end]
	var result lua.LValue
	switch with := with.(type) {
	case *lua.LTable:
		result = l.GetTable(with, m.capture(0))
	case *lua.LFunction:
		l.Push(with)
		l.Call(m.pushCaptures(max(1, len(m.captures))), 1)
		result = l.Get(-1)
		l.Pop(1)
	default:
		for template := toString(with); template != ""; m.step(1) {
			before, after, _ := strings.Cut(template, "%")
			switch m.write(out, before); {
			case after == "":
				return
			case after[0] == '0':
				m.write(out, whole)
			case '1' <= after[0] && after[0] <= '9':
				m.write(out, toString(m.capture(int(after[0]-'1'))))
			default:
				m.write(out, after[:1])
			}
			template = after[1:]
		}
		return
	}
	switch {
	case lua.LVIsFalse(result):
		m.write(out, whole)
	case lua.LVCanConvToString(result):
		m.write(out, toString(result))
	default:
		l.RaiseError("invalid replacement value (a %s)", result.Type())
	}
}

// capture returns capture i of the current match. A pattern without any captures all of it.
func (m *matcher) capture(i int) lua.LValue {
	switch {
	case i == 0 && len(m.captures) == 0:
		m.step(m.end - m.start)
		return part(m.text[m.start:m.end])
	case i >= len(m.captures):
		m.state.RaiseError("invalid capture index")
	case m.captures[i].end == unfinished:
		m.state.RaiseError("unfinished capture")
	case m.captures[i].end == positionOnly:
		return lua.LNumber(m.captures[i].start + 1)
	}
	m.step(m.captures[i].end - m.captures[i].start)
	return part(m.text[m.captures[i].start:m.captures[i].end])
}

func (m *matcher) pushCaptures(count int) int {
	for i := range count {
		m.state.Push(m.capture(i))
	}
	return count
}
