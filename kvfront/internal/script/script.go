// Package script runs the Lua of EVAL on gopher-lua, with Redis's library and
// conversions. A script can reach nothing but the commands that it is given,
// and is bounded in time and memory.
//
// gopher-lua has no bounds of its own. So a meter runs between instructions, and
// whatever could take unbounded time or memory within one is replaced: the
// concatenation operator, pattern matching and a few more functions.
package script

import (
	"context"
	"crypto/sha1" //nolint:gosec // The protocol names scripts by SHA-1. Nothing relies on its strength.
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/parse"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

const (
	// MaxSource is the most bytes in a script.
	MaxSource = 64 << 10
	// DefaultTimeLimit is how long a script may compute.
	DefaultTimeLimit = 5 * time.Second

	chunkName = "user_script"
	maxCalls  = 200
	// maxStack has room for the 8,000 values that Lua lets a script unpack.
	maxStack = 1 << 14
)

// Script is a compiled script. It is safe for concurrent use.
type Script struct {
	// SHA is the script's name.
	SHA string
	// ReadOnly says that its first line has the flag no-writes.
	ReadOnly bool
	size     int
	proto    *lua.FunctionProto
}

// SHA returns the name of a script.
func SHA(source string) string {
	sum := sha1.Sum([]byte(source)) //nolint:gosec // See the import.
	return hex.EncodeToString(sum[:])
}

// Compile returns a script, or an error that is worded for the client.
func Compile(source string) (s *Script, err error) {
	if len(source) > MaxSource {
		return nil, fmt.Errorf("a script of %d bytes is over the limit of %d", len(source), MaxSource)
	}
	s = &Script{SHA: SHA(source), size: len(source)}
	if strings.HasPrefix(source, "#!") {
		line, _, _ := strings.Cut(source, "\n")
		if source = source[len(line):]; strings.Fields(line)[0] != "#!lua" {
			return nil, fmt.Errorf("Unexpected engine in script shebang: %.100s", strings.Fields(line)[0]) //nolint:staticcheck // Redis's words.
		}
		_, flags, _ := strings.Cut(strings.TrimSpace(line), "flags=")
		s.ReadOnly = slices.Contains(strings.Split(flags, ","), "no-writes")
	}
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("%v", fault)
		}
		if err != nil {
			s, err = nil, fmt.Errorf("Error compiling script (new function): %.500s", strings.TrimSpace(err.Error())) //nolint:staticcheck // Redis's words.
		}
	}()
	chunk, err := parse.Parse(strings.NewReader(source), chunkName)
	if err == nil {
		err = rewrite(chunk)
	}
	if err == nil {
		s.proto, err = lua.Compile(chunk, chunkName)
	}
	return s, err
}

// Input is what one run of a script is given.
type Input struct {
	Keys, Args []string
	// Call runs a command. An error, unlike an error reply, ends the script for good.
	Call func(args []string) (wire.Reply, error)
	// TimeLimit leaves out the time that Call waits for the cell.
	TimeLimit time.Duration
}

// run is one run of a script, on an interpreter of its own.
type run struct {
	*meter
	call  func(args []string) (wire.Reply, error)
	resp3 bool
	// substituting counts the calls of gsub under way.
	substituting int
}

// Run returns the script's reply, which may be an error reply. An error means
// that it was stopped, and that what it has written must be dropped.
func (s *Script) Run(ctx context.Context, in Input) (reply wire.Reply, err error) {
	// gopher-lua panics if it has no room left even for the handler of an error.
	defer func() {
		if fault := recover(); fault != nil {
			first, _, _ := strings.Cut(fmt.Sprint(fault), "\n")
			err = api.Errorf(api.ErrTooLarge, "the script was stopped and wrote nothing: %.200s", first)
		}
	}()
	l := lua.NewState(lua.Options{
		SkipOpenLibs: true, CallStackSize: maxCalls, RegistrySize: 256, RegistryMaxSize: maxStack, RegistryGrowStep: 1024,
	})
	defer l.Close()
	r := &run{meter: newMeter(ctx, l, in.TimeLimit), call: in.Call}
	r.openLibraries(l, in)
	l.SetContext(r.meter)

	var line int
	l.Push(l.NewFunctionFromProto(s.proto))
	err = l.PCall(0, 1, l.NewFunction(func(l *lua.LState) int {
		line = currentLine(l)
		return 1
	}))
	if r.stopped != nil {
		return wire.Null, r.stopped
	}
	if failure, ok := errors.AsType[*lua.ApiError](err); ok {
		text, coded := field(failure.Object, "err")
		if !coded {
			text = "ERR " + toString(failure.Object)
		}
		return wire.Errorf("%s script: %s, on @%s:%d.", text, s.SHA, chunkName, line), nil
	}
	room := maxMemory
	reply = r.toReply(l.Get(-1), 0, &room)
	if room < 0 {
		return wire.Null, api.Errorf(api.ErrTooLarge, "a script's reply is over the limit of %d MiB or %d levels", maxMemory>>20, maxReplyDepth)
	}
	return reply, err
}

// currentLine returns the line of the innermost Lua function.
func currentLine(l *lua.LState) int {
	for level := range maxCalls {
		frame, ok := l.GetStack(level)
		if !ok {
			break
		}
		if _, err := l.GetInfo("l", frame, lua.LNil); err == nil && frame.CurrentLine > 0 {
			return frame.CurrentLine
		}
	}
	return 1
}
