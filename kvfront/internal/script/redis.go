package script

import (
	"strings"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/chubby/chubby/kvfront/internal/wire"
)

// Version is the version of Redis whose behaviour is followed.
const (
	Version       = "7.0.15"
	versionNumber = 0x07000f
)

// redisLibrary returns the table "redis". There is no log to write to and no choice of how to replicate.
func (r *run) redisLibrary(l *lua.LState) *lua.LTable {
	library := l.SetFuncs(l.NewTable(), map[string]lua.LGFunction{
		"call": func(l *lua.LState) int {
			reply := r.command(l)
			if reply.Failed() {
				l.Error(r.toLua(l, reply), 0)
			}
			return push(l, r.toLua(l, reply))
		},
		"pcall":        func(l *lua.LState) int { return push(l, r.toLua(l, r.command(l))) },
		"status_reply": func(l *lua.LState) int { return push(l, tableWith(l, "ok", lua.LString(checkString(l, 1)))) },
		"error_reply": func(l *lua.LState) int {
			text := strings.TrimPrefix(checkString(l, 1), "-")
			if !strings.Contains(text, " ") {
				text = "ERR " + text
			}
			return push(l, tableWith(l, "err", lua.LString(text)))
		},
		"sha1hex": func(l *lua.LState) int { return push(l, lua.LString(SHA(checkString(l, 1)))) },
		"setresp": func(l *lua.LState) int {
			version := l.CheckInt(1)
			if version != 2 && version != 3 {
				l.Error(tableWith(l, "err", lua.LString("ERR RESP version must be 2 or 3.")), 0)
			}
			r.resp3 = version == 3
			return 0
		},
		"replicate_commands": func(l *lua.LState) int { return push(l, lua.LTrue) },
		"log":                func(*lua.LState) int { return 0 },
	})
	for level, name := range []string{"LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"} {
		library.RawSetString(name, lua.LNumber(level))
	}
	library.RawSetString("REDIS_VERSION", lua.LString(Version))
	library.RawSetString("REDIS_VERSION_NUM", lua.LNumber(versionNumber))
	return library
}

// command runs the command that the function's arguments spell.
func (r *run) command(l *lua.LState) wire.Reply {
	if l.GetTop() == 0 {
		return wire.Error("ERR Please specify at least one argument for this redis lib call")
	}
	args, size := make([]string, l.GetTop()), 0
	for i := range args {
		switch v := l.Get(i + 1).(type) {
		case lua.LString:
			args[i] = string(v)
		case lua.LNumber:
			args[i] = formatNumber(v, exactDigits)
		default:
			return wire.Error("ERR Lua redis lib command arguments must be strings or integers")
		}
		if size += len(args[i]); size > wire.MaxRequest {
			return wire.Errorf("ERR a request has at most %d MiB", wire.MaxRequest>>20)
		}
	}
	defer r.excuse(time.Now())
	reply, err := r.call(args)
	if err != nil {
		r.stop(err)
	}
	return reply
}
