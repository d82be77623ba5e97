package resp

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	process "os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/chubby/chubby/internal/testenv"
)

var (
	seed  = flag.Uint64("seed", 1, "the seed of the commands that are compared with Redis's")
	steps = flag.Int("steps", 2500, "how many of those there are in each version of the protocol")
)

// startRedis returns a connection to a real Redis of the test's own.
func startRedis(t *testing.T) *peer {
	dir := t.TempDir()
	socket := filepath.Join(dir, "s")
	server := process.Command(testenv.Tool(t, "redis-server"), "--port", "0", "--unixsocket", socket, "--save", "", "--dir", dir)
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	})
	var conn net.Conn
	testenv.Eventually(t, func() (err error) {
		conn, err = net.Dial("unix", socket)
		return err
	})
	redis := newPeer(t, conn)
	if !strings.Contains(redis.do("INFO", "server"), "redis_version:7.0.") {
		testenv.Missing(t, "the replies that are followed are those of Redis 7.0")
	}
	return redis
}

// vocabulary has what each word in lower case of a form may become.
var vocabulary = map[string][]string{
	"key":   {"a", "b", "c", "h", "", "a/b", "..", "%2F", "\xff\x00\n", strings.Repeat("long/", 70)},
	"field": {"f", "g", "n", ""},
	"value": {"x", "", "7", "-3", "007", " 1", "1.5", "1e3", "9223372036854775807", "hello world", "\r\n\x00", "\x00chubby-kv1 string 0\n0:\n1:x\n"},
	"int":   {"0", "1", "-1", "2", "5", "-4", "-100", "100", "9223372036854775807", "-9223372036854775808", "9223372036854775808", "+1", "1.0", "x", ""},
	"place": {"0", "1", "3", "12", "-1", "x"},
	"float": {"0.5", "-2.25", "3", "1e2", "-.5", "x", "", "inf", "nan", " 1"},
	// Lives are long and far apart, so that no reply depends on the clock but by its rounding.
	"seconds":  {"100000", "300000", "0", "-1", "x", "9223372036854775807"},
	"millis":   {"200000000", "400000000", "0", "-5", "1.5", "9223372036854775807"},
	"unix":     {"4000000000", "4000100000", "1", "0", "-1", "9223372036854775807"},
	"unixms":   {"4000000000000", "4000050000499", "1", "0", "x"},
	"when":     {"", "", "NX", "XX", "GT", "LT", "xx gt", "NX GT", "GT LT", "NO"},
	"option":   {"", "", "", "NX", "xx", "GET", "KEEPTTL", "PERSIST", "EX seconds", "PX millis", "EXAT unix", "PXAT unixms", "EX", "NO"},
	"pattern":  {"*", "?", "a*", "[a-b]", "[^a]", "*/*", "\\%*", "[", "*.*.", "[c-a]*", ""},
	"database": {"0", "1", "16", "-1", "x"},
}

// anywhere are the forms that transactions and scripts may hold too.
var anywhere = strings.Split(`GET key|GET key|SET key value|SET key value option|SET key value option option|set key value option option option|`+
	`SETNX key value|SETEX key seconds value|PSETEX key millis value|GETSET key value|GETDEL key|GETEX key option|GETEX key option option|`+
	`GETRANGE key int int|SETRANGE key place value|MGET key key key|MSET key value key value|MSET key value key|MSETNX key value key value|`+
	`INCR key|DECR key|INCRBY key int|DECRBY key int|INCRBYFLOAT key float|APPEND key value|STRLEN key|DEL key key|UNLINK key|EXISTS key key|`+
	`TOUCH key|TYPE key|EXPIRE key seconds|PEXPIRE key millis|EXPIREAT key unix when|PEXPIREAT key unixms when|EXPIRE key 100000 NX|`+
	`TTL key|PTTL key|EXPIRETIME key|PEXPIRETIME key|PERSIST key|HSET key field value|HSET key field value field value|HSET key field value field|`+
	`HMSET key field value|HSETNX key field value|HGET key field|HMGET key field field|HDEL key field field|HEXISTS key field|HLEN key|`+
	`HSTRLEN key field|HKEYS key|HVALS key|HGETALL key|HINCRBY key field 3|HINCRBY h field -1|HINCRBYFLOAT key field 0.25|HSCAN key 0 MATCH pattern|`+
	`PING|PING value|ECHO value|PUBLISH key value`, "|")

var outside = strings.Split(`KEYS pattern|KEYS *|DBSIZE|SCAN 0 COUNT 1000 MATCH pattern|SCAN 0 COUNT 1000 TYPE hash|SCAN 0 COUNT 0|SCAN x|`+
	`SELECT database|SELECT 0|SELECT 0|FLUSHDB|FLUSHDB NOW|EXEC|DISCARD|UNWATCH|GET|SET key|NOSUCH field field|PING key key|CLIENT SETNAME field|CLIENT GETNAME|`+
	`CLIENT NOSUCH|CLIENT SETNAME|HELLO 4|HELLO x|EVALSHA nothing 0|EVAL return x|EVAL return 1|EVAL return -1|SCRIPT EXISTS nothing|SCRIPT LOAD return|`+
	`UNSUBSCRIBE|PUNSUBSCRIBE pattern|CONFIG GET databases|HINCRBY nohash field x|HINCRBYFLOAT nohash field inf`, "|")

type generator struct{ *rand.Rand }

func (g generator) pick(from []string) string { return from[g.IntN(len(from))] }

func (g generator) expand(form string) (args []string) {
	for word := range strings.FieldsSeq(form) {
		switch choices := vocabulary[word]; {
		case choices == nil:
			args = append(args, word)
		case word == "option" || word == "when":
			args = append(args, g.expand(g.pick(choices))...)
		default:
			args = append(args, g.pick(choices))
		}
	}
	return args
}

func (g generator) command() []string { return g.expand(g.pick(anywhere)) }

func (g generator) script() []string {
	first, second := g.command(), g.command()
	source := fmt.Sprintf("%s local n = ARGV[1] + 1 return {redis.%s(unpack(ARGV, 2, n)), redis.%s(unpack(ARGV, n + 1))}",
		g.pick([]string{"", "", "redis.setresp(3)"}), g.pick([]string{"call", "pcall"}), g.pick([]string{"call", "pcall"}))
	if strings.HasPrefix(source, "redis.setresp") && (first[0] == "HGETALL" || second[0] == "HGETALL") {
		return first // A Lua table has no order.
	}
	return slices.Concat([]string{g.pick([]string{"EVAL", "EVAL", "EVAL", "EVAL_RO"}), source, "0", strconv.Itoa(len(first))}, first, second)
}

// sequence returns commands that leave no transaction open.
func (g generator) sequence() (commands [][]string) {
	switch draw := g.IntN(20); {
	case draw < 12:
		return [][]string{g.command()}
	case draw < 15:
		return [][]string{g.expand(g.pick(outside))}
	case draw < 18:
		return [][]string{g.script()}
	case draw == 18:
		commands = append(commands, g.expand("WATCH key key key"), g.command())
	}
	commands = append(commands, []string{"MULTI"})
	for range g.IntN(5) {
		switch draw := g.IntN(20); {
		case draw == 0:
			commands = append(commands, g.expand(g.pick([]string{"NOSUCH", "GET", "MULTI", "WATCH key", "UNWATCH"})))
		case draw < 4:
			commands = append(commands, g.script())
		default:
			commands = append(commands, g.command())
		}
	}
	return append(commands, []string{g.pick([]string{"EXEC", "EXEC", "EXEC", "EXEC", "DISCARD"})})
}

var (
	largeInteger = regexp.MustCompile(`:\d{5,13}\b`)
	quotedText   = regexp.MustCompile(`"(\\.|[^"\\])*"`)
)

// agree allows for the order of keys, and for the seconds between two readings of a time to live.
func agree(command []string, ours, theirs string) bool {
	if command[0] == "KEYS" || command[0] == "SCAN" {
		sorted := func(reply string) string {
			return quotedText.ReplaceAllString(reply, "") + fmt.Sprint(slices.Sorted(slices.Values(quotedText.FindAllString(reply, -1))))
		}
		return sorted(ours) == sorted(theirs)
	}
	a, b := largeInteger.FindAllString(ours, -1), largeInteger.FindAllString(theirs, -1)
	return largeInteger.ReplaceAllString(ours, ":N") == largeInteger.ReplaceAllString(theirs, ":N") && slices.EqualFunc(a, b, func(a, b string) bool {
		x, y := must(strconv.ParseInt(a[1:], 10, 64)), must(strconv.ParseInt(b[1:], 10, 64))
		slack := int64(testenv.Patience.Seconds())
		if len(b) == len(":200000000") || len(b) == len(":1800000000000") {
			slack *= 1000
		}
		fixed := strings.HasPrefix(b, ":4000") && len(b) > len(":400000000")
		return x == y || !fixed && max(x-y, y-x) <= slack
	})
}

func TestRepliesAreThoseOfRedis(t *testing.T) {
	for _, version := range []uint64{2, 3} {
		t.Run(fmt.Sprint("RESP", version), func(t *testing.T) {
			ours, theirs := newSite(t).connect(), startRedis(t)
			ours.want("...", "HELLO", fmt.Sprint(version))
			theirs.want("...", "HELLO", fmt.Sprint(version))
			g := generator{rand.New(rand.NewPCG(*seed, version))}
			var recent []string
			for range *steps {
				for _, command := range g.sequence() {
					got, want := ours.do(command...), theirs.do(command...)
					if recent = append(recent[max(0, len(recent)-7):], fmt.Sprintf("%.120q", command)); !agree(command, got, want) {
						t.Fatalf("with -seed %d, after\n%s\n   we: %s\nRedis: %s", *seed, strings.Join(recent, "\n"), got, want)
					}
				}
			}
		})
	}
}

// luaSamples have one script a line.
const luaSamples = `return 3.99
return -3.99
return {1, 'two', {3, false, true}, nil, 5}
return true
return false
return nil
return 1, 2
return {ok = 'FINE'}
return {err = 'CODE it went wrong'}
return {{err = 'E inner'}, {ok = 'two\r\nlines'}}
return redis.error_reply('oneword')
return redis.error_reply('MY own')
return redis.status_reply('DONE')
return {double = 1.5}
return {map = {a = 1}}
return {set = {a = true}}
redis.setresp(3) return {true, false}
redis.setresp(3) redis.call('hset', 'h', 'f', 'v') return redis.call('hgetall', 'h')
return redis.call('set', KEYS[1], 0.1) and redis.call('get', KEYS[1])
return redis.call('set', KEYS[1], 1e15) and redis.call('get', KEYS[1])
return redis.call('set', KEYS[1], 2^63) and redis.call('get', KEYS[1])
return redis.call('get', 'missing') == false
return redis.call('set', 'k', 'v').ok
return redis.call()
return redis.call('nosuch')
return redis.call('get')
return redis.call('get', {})
return redis.call('multi')
return redis.pcall('incr', 'h')
return {pcall(redis.call, 'incr', 'h')}
redis.call('set', 'kept', 1) redis.call('incr', 'h')
return redis.call('get', 'kept')
error('plain')
error({err = 'CODE table'})
return undefined
leaked = 1
return redis.sha1hex('')
return {KEYS[1], ARGV[1], #KEYS, #ARGV}
return {tostring(0.1), tostring(1e15), tostring(1e100), tostring(10/2), 1/3 .. '', 2^53 .. '', tostring(1/0), tostring(nil)}
return {tonumber('1e3'), tonumber(' 12 '), tonumber('0x10'), tonumber('z', 36), tonumber('x') == nil, ARGV[1] + 1, math.max(3, ARGV[1])}
local function two() return 1, 2 end return ('a' .. two()) .. two()
local function f(...) return 'a' .. ... end return f('b', 'c')
local t = setmetatable({}, {__concat = function(a, b) return 'M' end}) return 'a' .. 'b' .. t .. 'c'
local function f(n) if n == 0 then return '' end return f(n - 1) .. n end return f(12)
return {string.format('%5d|%-5s|%.2f|%x|%q|%c|%g|%05.1f|%%|%s', 42, 'ab', 3.14159, 255, 'a"b', 65, 1e20, 2.5, 1.5), string.format('%d', '12')}
return {('abc'):sub(2), ('abc'):sub(-2, -2), ('abc'):sub(0, 9), ('abc'):sub(3, 2), ('ab'):rep(3), ('a\200z'):upper(), ('AZ'):lower(), ('abc'):byte(), ('abc'):byte(-2, -1)}
return {table.concat({1, 'b', 2.5}, ', '), table.concat({}, 'x'), table.concat({1, 2, 3}, '', 2, 3)}
local t = {3, 1, 2} table.sort(t) local u = {'a', 'c', 'b'} table.sort(u, function(a, b) return a > b end) return {t, u}
return {string.find('a.b', '.', 1, true)}
return {string.find('hello world', '(o)%s(w)')}
return {string.match('key:12:x', '^(%a+):(%d+)()')}
return {string.match('  trim  ', '^%s*(.-)%s*$')}
return {string.match('f(a(b)c)d', '%b()'), string.match('THE (quick) fox', '%f[%a]%l+'), string.match('abab', '(ab)%1')}
local t = {} for k, v in string.gmatch('a=1, b=2', '(%w+)=(%w+)') do t[#t + 1] = v .. k end return t
return {string.gsub('hello world', '(o)', '[%1%0%%]')}
return {string.gsub('abc', '', '-')}
return {string.gsub('abc', '%w', {a = 1, b = false})}
return {string.gsub('abc', '.', function(c) return c:upper() end, 2)}
return {string.gsub('aaa', '^a', 'b')}
return {pcall(string.find, 'a', '[a') == false, pcall(string.find, 'a', '(a') == false, pcall(string.find, 'a', 'a%') == false, (pcall(string.find, 'a', '%1'))}`

func TestScriptsGiveWhatRedisGives(t *testing.T) {
	ours, theirs := newSite(t).connect(), startRedis(t)
	compare := func(command ...string) {
		t.Helper()
		if got, want := ours.do(command...), theirs.do(command...); got != want {
			t.Errorf("%q\n   we: %s\nRedis: %s", command, got, want)
		}
	}
	for _, version := range []string{"2", "3"} {
		ours.want("...", "HELLO", version)
		theirs.want("...", "HELLO", version)
		for source := range strings.Lines(luaSamples) {
			compare("EVAL", strings.TrimSpace(source), "1", "k", "7")
		}
	}

	g := generator{rand.New(rand.NewPCG(*seed, 0))}
	join := func(parts string, most int) (text string) {
		for range g.IntN(most) {
			text += g.pick(strings.Split(parts, " "))
		}
		return text
	}
	const search = `local function try(...) local r = {pcall(...)} return r[1] and r or 'error' end
		return {try(string.find, ARGV[1], ARGV[2]), try(string.match, ARGV[1], ARGV[2], 2), try(string.gsub, ARGV[1], ARGV[2], '<%1>'),
			try(function() local t = {} for m in string.gmatch(ARGV[1], ARGV[2]) do t[#t + 1] = m end return t end)}`
	for range *steps / 2 {
		compare("EVAL", search, "0", join("a a b 1 ( ) - ] ^ \xe9", 9), join("a a b . . %a %d %W %p [ab] [^a] []] [a-] [%d-b] * * + - ? ( ) () ^ $ %1 %b() %f[a] %", 6))
	}
}
