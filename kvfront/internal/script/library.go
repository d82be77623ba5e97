package script

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// allowed are the globals of gopher-lua that a script keeps. Nothing here loads code, or reaches a file or the process.
var allowed = []string{
	"_G", "_VERSION", "assert", "error", "getmetatable", "ipairs", "math", "next", "pairs", "pcall", "rawequal", "rawget",
	"rawset", "select", "setmetatable", "string", "table", "tonumber", "tostring", "type", "unpack", "xpcall",
}

func push(l *lua.LState, values ...lua.LValue) int {
	for _, v := range values {
		l.Push(v)
	}
	return len(values)
}

// checkString is CheckString with Lua's own form of a number.
func checkString(l *lua.LState, n int) string {
	l.CheckString(n)
	return toString(l.Get(n))
}

func (r *run) openLibraries(l *lua.LState, in Input) {
	for _, open := range []lua.LGFunction{lua.OpenBase, lua.OpenTable, lua.OpenString, lua.OpenMath} {
		open(l)
	}
	l.SetTop(0)
	globals := l.G.Global
	globals.ForEach(func(name, _ lua.LValue) {
		if !slices.Contains(allowed, name.String()) {
			globals.RawSet(name, lua.LNil)
		}
	})
	// replace puts functions in front of a table's own, which they are given.
	replace := func(in lua.LValue, name string, with func(l *lua.LState, own lua.LGFunction) int) {
		own := l.GetField(in, name).(*lua.LFunction).GFunction
		l.SetField(in, name, l.NewFunction(func(l *lua.LState) int { return with(l, own) }))
	}
	replace(globals, "pcall", protectedCall)
	replace(globals, "tonumber", toNumber)
	replace(globals, "tostring", func(l *lua.LState, own lua.LGFunction) int {
		if n, ok := l.CheckAny(1).(lua.LNumber); ok {
			return push(l, lua.LString(toString(n)))
		}
		return own(l)
	})
	replace(l.GetGlobal("table"), "sort", r.sort)
	replace(l.GetGlobal("table"), "concat", r.tableConcat)
	replace(l.GetGlobal("math"), "randomseed", func(*lua.LState, lua.LGFunction) int { return 0 }) // It would seed the process's.
	for _, name := range []string{"max", "min", "abs", "floor", "ceil"} {
		replace(l.GetGlobal("math"), name, withNumbers)
	}
	l.SetFuncs(l.GetGlobal("string").(*lua.LTable), r.stringFunctions())

	l.SetGlobal(concatName, l.NewFunction(r.concat))
	l.SetGlobal("redis", r.redisLibrary(l))
	for name, texts := range map[string][]string{"KEYS": in.Keys, "ARGV": in.Args} {
		table := l.CreateTable(len(texts), 0)
		for _, text := range texts {
			table.Append(lua.LString(text))
		}
		l.SetGlobal(name, table)
	}
	l.SetMetatable(globals, l.SetFuncs(l.NewTable(), map[string]lua.LGFunction{
		"__index": func(l *lua.LState) int {
			l.RaiseError("Script attempted to access nonexistent global variable '%s'", l.Get(2).String())
			return 0
		},
		"__newindex": func(l *lua.LState) int {
			l.RaiseError("Attempt to modify a readonly table")
			return 0
		},
	}))
}

// protectedCall gives a command's error as its text, as Redis does.
func protectedCall(l *lua.LState, own lua.LGFunction) int {
	results := own(l)
	if text, ok := field(l.Get(-1), "err"); ok && results == 2 && l.Get(-2) == lua.LFalse {
		l.Replace(-1, lua.LString(text))
	}
	return results
}

var decimal = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)

// toNumber adds what gopher-lua does not read: 1e3, and integers past 64 bits.
func toNumber(l *lua.LState, own lua.LGFunction) int {
	if text, ok := l.CheckAny(1).(lua.LString); ok && l.Get(2) == lua.LNil {
		if trimmed := strings.Trim(string(text), " \t\r\n\v\f"); decimal.MatchString(trimmed) {
			n, _ := strconv.ParseFloat(trimmed, 64) // Out of range is infinity, in Lua too.
			return push(l, lua.LNumber(n))
		}
	}
	return own(l)
}

// withNumbers converts arguments that are strings, as every ARGV is.
func withNumbers(l *lua.LState, own lua.LGFunction) int {
	for i := 1; i <= l.GetTop(); i++ {
		if text, ok := l.Get(i).(lua.LString); ok && decimal.MatchString(string(text)) {
			n, _ := strconv.ParseFloat(string(text), 64)
			l.Replace(i, lua.LNumber(n))
		}
	}
	return own(l)
}

// sort compares through a function, so that the meter has its say.
func (r *run) sort(l *lua.LState, own lua.LGFunction) int {
	less := l.OptFunction(2, nil)
	l.SetTop(1)
	l.Push(l.NewFunction(func(l *lua.LState) int {
		if r.Done() != nil {
			r.stop(r.stopped)
		}
		if less == nil {
			return push(l, lua.LBool(l.LessThan(l.Get(1), l.Get(2))))
		}
		l.Insert(less, 1)
		l.Call(2, 1)
		return 1
	}))
	return own(l)
}

func (r *run) tableConcat(l *lua.LState, _ lua.LGFunction) int {
	table, separator := l.CheckTable(1), l.OptString(2, "")
	var joined strings.Builder
	for i, last := l.OptInt(3, 1), l.OptInt(4, table.Len()); i <= last; i++ {
		v := table.RawGet(lua.LNumber(i))
		if !lua.LVCanConvToString(v) {
			l.RaiseError("invalid value (%s) at index %d in table for 'concat'", v.Type(), i)
		}
		if r.write(&joined, toString(v)); i < last {
			r.write(&joined, separator)
		}
	}
	return push(l, lua.LString(joined.String()))
}

// write adds to a string that the script is making.
func (r *run) write(to *strings.Builder, text string) {
	r.admit(to.Len() + len(text))
	to.WriteString(text)
}

// concat is the operator .., over all its arguments.
func (r *run) concat(l *lua.LState) int {
	right := l.Get(-1)
	for i := l.GetTop() - 1; i > 0; i-- {
		left := l.Get(i)
		if lua.LVCanConvToString(left) && lua.LVCanConvToString(right) {
			a, b := toString(left), toString(right)
			r.admit(len(a) + len(b))
			right = lua.LString(a + b)
			continue
		}
		method := l.GetMetaField(left, "__concat")
		if method == lua.LNil {
			method = l.GetMetaField(right, "__concat")
		}
		if method == lua.LNil {
			if lua.LVCanConvToString(left) {
				left = right
			}
			l.RaiseError("attempt to concatenate a %s value", left.Type())
		}
		push(l, method, left, right)
		l.Call(2, 1)
		right = l.Get(-1)
	}
	return push(l, right)
}
