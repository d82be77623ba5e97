package script

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

// outcome returns a script's error or reply as text.
func outcome(t *testing.T, source string, limit time.Duration, args ...string) string {
	s, err := Compile(source)
	if err != nil {
		return err.Error()
	}
	call := func([]string) (wire.Reply, error) { return wire.OK, nil }
	reply, err := s.Run(t.Context(), Input{Args: args, Call: call, TimeLimit: limit})
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(reply.Number, " ", reply.Text)
}

func expect(t *testing.T, limit time.Duration, want string, sources ...string) {
	t.Helper()
	for _, source := range sources {
		if got := outcome(t, source, limit); !strings.Contains(got, want) {
			t.Errorf("%.200s\n gives %.200s\n  want %s", source, got, want)
		}
	}
}

func TestAScriptReachesNothingOutside(t *testing.T) {
	for name := range strings.FieldsSeq("os io package require module dofile loadfile load loadstring debug print coroutine channel " +
		"collectgarbage getfenv setfenv newproxy _printregs") {
		expect(t, testenv.Patience, "nonexistent global variable '"+name+"'", "return "+name)
	}
	expect(t, testenv.Patience, "Error compiling", "\x1bLua\x51\x00")
}

func TestAScriptLeavesNothingForTheNext(t *testing.T) {
	expect(t, testenv.Patience, "1 ", "rawset(_G, 'left', 1) string.rep = nil return 1", "return rawget(_G, 'left') == nil and #('a'):rep(1)")
}

func TestTimeIsBounded(t *testing.T) {
	expect(t, 50*time.Millisecond, "ran for over 50ms",
		"while true do end",
		"while true do pcall(function() while true do end end) end",
		"local function f() return xpcall(f, f) end while true do f() end",
		"while true do redis.call('ping') end",
		"return ('a'):rep(1e5):find('.-.-.-.-.-.-b')",
		"return (('('):rep(1e6)):gsub('%b()', '')",
		"local s, t = ('a'):rep(1e6), {} for i = 1, 2e4 do t[i] = s end table.sort(t) while true do end",
	)
}

func TestMemoryIsBounded(t *testing.T) {
	expect(t, testenv.Patience, "a string of over 1 MiB",
		"local s = 'x' while true do s = s .. s end",
		"return ('x'):rep(2^40)",
		"pcall(string.rep, 'xx', 1e6) return 1",
		"local s = ('x'):rep(1e6) return table.concat({s, s})",
		"local s = ('x'):rep(1e6) return string.format('%s%s', s, s)",
		"local s = ('x'):rep(1e4) return s:gsub('.', s)",
	)
	expect(t, testenv.Patience, "over 16 MiB of memory",
		"local t = {} while true do t[#t + 1] = ('x'):rep(1e6) end",
		"local t while true do t = {next = t} end",
		"local t while true do t = {t, [1e6] = true} end",
		"local f while true do local g, s = f, ('x'):rep(1e3) f = function() return g, s end end",
		"local t = {} while true do t[#t + 1] = ('x'):rep(1e6):gmatch('y') end",
		"local function f(...) return 1 + f(('x'):rep(1e6), ...) end return f()",
	)
	expect(t, testenv.Patience, "reply is over the limit",
		"local t = {} t[1] = t return t",
		"local t = {} for i = 1, 60 do t = {t, t} end return t",
	)
	expect(t, testenv.Patience, "overflow", "local function f() return 1 + f() end return f()", "return unpack({}, 1, 1e9)")
	expect(t, testenv.Patience, "too many syntax levels", "return "+strings.Repeat("{", 20000)+strings.Repeat("}", 20000))
	expect(t, testenv.Patience, "over the limit of 65536", strings.Repeat(" ", MaxSource+1))
}

func TestWhatIsNotKeptDoesNotCount(t *testing.T) {
	expect(t, testenv.Patience, "100 ",
		"local t = {} for i = 1, 100 do t[i] = ('x'):rep(1e6):sub(1, 1) end return #t",
		"local s, t = ('x'):rep(1e6), {} for i = 1, 100 do t[i] = s:upper() and s end return #t",
		"local t = {[6e7] = 100} return t[6e7]",
		"return #('x'"+strings.Repeat(" .. 'x'", 99)+")",
	)
}

func TestTheCacheIsBoundedAndEachCallersOwn(t *testing.T) {
	var cache Cache
	alice, bob := identity.Credentials{Token: "alice"}, identity.Credentials{Token: "bob"}
	load := func(n int) string {
		s, err := cache.Load(alice, fmt.Sprintf("--%60000d", n))
		if err != nil {
			t.Fatal(err)
		}
		return s.SHA
	}
	busy, idle := load(-1), load(-2)
	for n := range 100 {
		if load(n); cache.Get(alice, busy) == nil {
			t.Fatal("a script in use was dropped")
		}
	}
	if cache.Flush(bob); cache.Get(alice, idle) != nil || cache.Get(bob, busy) != nil || cache.Get(alice, busy) == nil {
		t.Error("only alice's recent scripts should be there, and only for her")
	}
}

func FuzzPattern(f *testing.F) {
	f.Add("a(b)c", "%b()()%f[^%a]([%]-]*)%1$")
	f.Fuzz(func(t *testing.T, text, pattern string) {
		got := outcome(t, "ARGV[1]:find(ARGV[2]) ARGV[1]:gsub(ARGV[2], '%1') return ARGV[2]:format(1, 2)", time.Second, text, pattern)
		if strings.Contains(got, "runtime error") && !strings.Contains(pattern, "runtime error") {
			t.Error(got)
		}
	})
}
