package script

import (
	"fmt"
	"regexp"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// stringFunctions replace those of gopher-lua that have no bound, or that take bytes for UTF-8.
func (r *run) stringFunctions() map[string]lua.LGFunction {
	return map[string]lua.LGFunction{
		"rep": r.repeat, "format": r.format, "sub": substring, "byte": byteValues,
		"upper": shiftCase('a', 'A'), "lower": shiftCase('A', 'a'),
		"find": r.find, "match": r.match, "gmatch": r.gmatch, "gfind": r.gmatch, "gsub": r.gsub,
	}
}

// part copies a part of a string, which would otherwise keep the whole where weigh cannot see it.
func part(text string) lua.LString { return lua.LString(strings.Clone(text)) }

func optInt(l *lua.LState, n, preset int) int {
	if l.Get(n) == lua.LNil {
		return preset
	}
	const far = 1 << 30
	return int(max(-far, min(l.CheckNumber(n), far)))
}

// span returns the part of text between two of Lua's positions.
func span(text string, first, last int) string {
	if first < 0 {
		first += len(text) + 1
	}
	if last < 0 {
		last += len(text) + 1
	}
	if first, last = max(first, 1), min(last, len(text)); first > last {
		return ""
	}
	return text[first-1 : last]
}

func substring(l *lua.LState) int {
	return push(l, part(span(checkString(l, 1), optInt(l, 2, 1), optInt(l, 3, -1))))
}

func byteValues(l *lua.LState) int {
	first := optInt(l, 2, 1)
	text := span(checkString(l, 1), first, optInt(l, 3, first))
	for i := range len(text) {
		l.Push(lua.LNumber(text[i]))
	}
	return len(text)
}

func shiftCase(from, to byte) lua.LGFunction {
	return func(l *lua.LState) int {
		text := []byte(checkString(l, 1))
		for i, c := range text {
			if c-from <= 'z'-'a' {
				text[i] = c - from + to
			}
		}
		return push(l, lua.LString(text))
	}
}

func (r *run) repeat(l *lua.LState) int {
	text, count := checkString(l, 1), max(optInt(l, 2, 0), 0)
	if text != "" {
		r.admit(min(count, maxString/len(text)+1) * len(text))
	}
	return push(l, lua.LString(strings.Repeat(text, count)))
}

var (
	directive = regexp.MustCompile(`^(%[-+ #0]{0,5}\d{0,2})(\.\d{0,2})?([diuoxXceEfgGqs])`)
	quoter    = strings.NewReplacer(`"`, `\"`, `\`, `\\`, "\n", "\\\n", "\r", `\r`, "\x00", `\000`)
)

func (r *run) format(l *lua.LState) int {
	var out strings.Builder
	for rest, n := checkString(l, 1), 2; ; {
		at := strings.IndexByte(rest, '%')
		if at < 0 {
			r.write(&out, rest)
			return push(l, lua.LString(out.String()))
		}
		r.write(&out, rest[:at])
		if rest = rest[at:]; strings.HasPrefix(rest, "%%") {
			r.write(&out, "%")
			rest = rest[2:]
			continue
		}
		found := directive.FindStringSubmatch(rest)
		if found == nil {
			l.RaiseError("invalid option '%.2s' to 'format'", rest)
		}
		r.write(&out, formatArgument(l, n, found[1], found[2], found[3]))
		rest, n = rest[len(found[0]):], n+1
	}
}

func formatArgument(l *lua.LState, n int, width, precision, verb string) string {
	switch verb {
	case "s":
		return fmt.Sprintf(width+precision+verb, checkString(l, n))
	case "q":
		return `"` + quoter.Replace(checkString(l, n)) + `"`
	case "c":
		return string([]byte{byte(int64(l.CheckNumber(n)))})
	case "d", "i":
		return fmt.Sprintf(width+precision+"d", int64(l.CheckNumber(n)))
	case "u", "o", "x", "X":
		return fmt.Sprintf(width+precision+strings.ReplaceAll(verb, "u", "d"), uint64(int64(l.CheckNumber(n))))
	}
	if precision == "" {
		precision = ".6"
	}
	return fmt.Sprintf(width+precision+verb, float64(l.CheckNumber(n)))
}
