package resp

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
)

func TestKeysAreFiles(t *testing.T) {
	s := newSite(t)
	p, library := s.connect(), s.library()
	p.play(`
		SET plain one => +OK
		SET a/b two => +OK
		SELECT 3 => +OK
		SET plain three => +OK
		SET /ls/local/app/config four => +OK
		TYPE /ls/local/app => +directory
		GET /ls/local/app => -WRONGTYPE ...
		SET /ls/local/app x => -WRONGTYPE ...
		DEL /ls/local/app => -ERR directory "/ls/local/app" is not empty
		GET /ls/local//x => -ERR path ... is empty ...
		MSET /ls/local/app/x 1 plain 2 => -CROSSSLOT ...
		MGET /ls/local/app/config /ls/local/app/x => *["four" nil]
		MGET plain /ls/local/kv/3/plain => *["three" "three"]
		SELECT 0 => +OK`)
	for path, want := range map[string]string{"kv/0/plain": "one", "kv/0/a%2Fb": "two", "kv/3/plain": "three", "app/config": "four"} {
		if got := must(library.ReadFile(t.Context(), api.Root+"/"+path)).Contents; got != want {
			t.Errorf("%s holds %q, not %q", path, got, want)
		}
	}
	p.want(`"one"`, "GET", "plain")
	must(library.WriteFile(t.Context(), api.KVDir+"/0/plain", []byte("changed")))
	must(library.WriteFile(t.Context(), api.KVDir+"/0/100%", []byte("by hand")))
	p.play(`
		GET plain => "changed"
		KEYS * => *["/ls/local/kv/0/100%" "a/b" "plain"]
		FLUSHALL => +OK
		DBSIZE => :0
		EXISTS /ls/local/kv/3/plain => :0
		EXISTS /ls/local/app/config => :1`)

	const later = "\x00chubby-kv2 something new"
	must(library.WriteFile(t.Context(), api.KVDir+"/0/later", []byte(later)))
	p.want(`-ERR "/ls/local/kv/0/later" is stored in format 2, ...`, "APPEND", "later", "x")
	p.want("+OK", "SET", "later", later)
	p.want(fmt.Sprint(":", len(later)), "STRLEN", "later")
}

func TestLimitsRefuseAndChangeNothing(t *testing.T) {
	p := newSite(t).connect()
	longest, largest := strings.Repeat("\x00", keyspace.MaxKeyLength), strings.Repeat("v", api.MaxFileSize)
	p.want("+OK", "SET", longest, "v")
	p.want("*["+strconv.Quote(longest)+"]", "KEYS", "*")
	p.want("-ERR a key of 4097 bytes is over the limit of 4096", "SET", longest+"x", "v")
	p.want("+OK", "SET", "large", largest)
	p.want("-ERR a value of 262145 bytes ...", "APPEND", "large", "x")
	p.want("-ERR a value of ...", "SETRANGE", "large", "9000000000", "x")
	p.want("-ERR a value of ...", "MSET", "small", "v", "large", largest+"x")
	p.want("-ERR a value of ...", "HSET", "small", "f", largest)
	p.want("-ERR a commit of ... (1 MiB)", "MSET", "small", "v", "1", largest, "2", largest, "3", largest, "4", largest)
	many := []string{"MSET"}
	for i := range keyspace.MaxKeys + 1 {
		many = append(many, strconv.Itoa(i), "v")
	}
	p.want("-ERR ... at most 1024 keys", many...)
	p.want("-ERR a pattern has at most 1024 bytes", "KEYS", strings.Repeat("*", 1025))
	p.play(`
		STRLEN large => :262144
		DBSIZE => :2
		SET forever v EX 99999999999 => +OK
		TTL forever => :3153...
		INCRBYFLOAT sum 0.1 => "0.1"
		INCRBYFLOAT sum 0.2 => "0.3"
		INCRBYFLOAT sum 1e999999999 => -ERR value is not a valid float`)
}

func TestExpiryIsNeverEarlyAndReachesEveryCache(t *testing.T) {
	s := newSite(t)
	writer, reader := s.connect(), s.another().connect()
	for _, life := range []int64{1, 20, 150} {
		start := time.Now()
		writer.want("+OK", "SET", "k", "v", "PX", fmt.Sprint(life))
		if left := reader.number("PTTL", "k"); left > life || left == -1 {
			t.Errorf("a key of %d ms has %d left", life, left)
		}
		for reader.do("GET", "k") == `"v"` && time.Since(start) < time.Minute {
			time.Sleep(time.Millisecond / 4)
		}
		if lived := time.Since(start); lived.Milliseconds() < life {
			t.Errorf("a key of %d ms went after %v", life, lived)
		}
		writer.want(":1", "SETNX", "k", "again")
	}
}

func TestExpiryDoesNotRestartAtAFailOver(t *testing.T) {
	t.Parallel()
	s := &site{t: t, cell: chubbytest.StartReplicas(t, 3)}
	p := s.another().connect()
	p.await("+OK", "SET", "long", "v", "EX", "1000")
	p.await("+OK", "SET", "short", "v", "PX", "700")
	at := p.do("PEXPIRETIME", "long")
	s.cell.Stop(s.cell.Master())
	p.await("nil", "GET", "short")
	p.await(":2", "APPEND", "long", "w")
	p.want(at, "PEXPIRETIME", "long")
}

func TestScanMissesNothingAcrossConvertersAndDeletions(t *testing.T) {
	s := newSite(t)
	peers := []*peer{s.connect(), s.another().connect()}
	for _, deleting := range []bool{false, true} {
		missing, set := map[string]bool{}, []string{"MSET"}
		for i := range 95 {
			key := fmt.Sprint("a/long/shared/prefix/", i)
			missing[key], set = true, append(set, key, "v")
		}
		peers[0].want("+OK", set...)
		calls := 0
		for cursor := ""; cursor != "0" && calls < 20; calls++ {
			p := peers[calls%2]
			for i, word := range quotedText.FindAllString(p.do("SCAN", max(cursor, "0"), "COUNT", "10"), -1) {
				if key := must(strconv.Unquote(word)); i == 0 {
					cursor = key
				} else if delete(missing, key); deleting {
					p.want(":1", "DEL", key)
				}
			}
		}
		if len(missing) > 0 || calls != 10 {
			t.Errorf("deleting %v: %d calls missed %q", deleting, calls, slices.Collect(maps.Keys(missing)))
		}
	}
}

func TestFlushCopesWithManyKeysThatAreExpiring(t *testing.T) {
	p := newSite(t).connect()
	for batch := range 3 {
		p.want("nil", "EVAL", "for i = 1, 800 do redis.call('set', ARGV[1] .. i, 'v', 'px', i % 8 == 0 and i or 1e7) end", "0", fmt.Sprint(batch, ":"))
	}
	if size := p.number("DBSIZE"); size < 2100 || size > 2400 {
		t.Errorf("DBSIZE is %d", size)
	}
	p.play(`
		FLUSHDB => +OK
		DBSIZE => :0`)
}

func TestWhatClientsAskWhenTheyConnect(t *testing.T) {
	s := newSite(t)
	token := must(s.library().Admin().AddUser(t.Context(), "alice"))
	s.connect().play(strings.ReplaceAll(`
		HELLO => *["server" "redis" "version" "7.0.15" "proto" :2 "id" :1 "mode" "standalone" "role" "master" "modules" *[]]
		HELLO 3 AUTH alice wrong => -WRONGPASS ...
		GET k => nil
		AUTH bob TOKEN => -WRONGPASS ...
		AUTH "" => -WRONGPASS ...
		AUTH TOKEN => +OK
		HELLO 3 AUTH alice TOKEN SETNAME app => %["server" ... "proto" :3 ...
		CLIENT SETINFO LIB-NAME go-redis => +OK
		CLIENT SETNAME "a b" => -ERR Client names cannot contain spaces...
		SELECT 2 => +OK
		CLIENT INFO => ="txt:id=1 ... name=app flags=N db=2 resp=3 lib-name=go-redis ...
		INFO persistence => ="txt:# Persistence\r\nloading:0\r\n"
		INFO => ="txt:# Server\r\nredis_version:7.0.15\r\n...role:master...
		CONFIG GET maxmemory* => %["maxmemory" "0" "maxmemory-policy" "noeviction"]
		CONFIG SET save "" => -ERR unknown subcommand 'SET'. Try CONFIG HELP.
		CONFIG HELP => +Subcommands: GET
		COMMAND INFO mset nosuch => *[*["mset" :-3 ~[+write] :1 :-1 :2 ~[] ~[] ~[] ~[]] _]
		COMMAND => *[*["append" ...
		COMMAND DOCS => %[]
		WAIT 1 100 => :0
		TIME => *["1..." "..."]
		LPUSH list "a\r\n+OK" => -ERR unknown command 'LPUSH', with args beginning with: 'list' 'a  +OK' ...
		MULTI => +OK
		RESET => +RESET
		CLIENT INFO => "id=1 ... name= flags=N db=0 resp=2 ...
		QUIT => +OK
		PING => closed`, "TOKEN", token))
}

func TestTheManualListsEveryCommand(t *testing.T) {
	_, section, _ := strings.Cut(string(must(os.ReadFile("../../docs/redis.md"))), "## Commands")
	section, _, _ = strings.Cut(section, "\n## ")
	var listed []string
	for _, name := range regexp.MustCompile("`[A-Z._]+`").FindAllString(section, -1) {
		listed = append(listed, strings.ToLower(strings.Trim(name, "`")))
	}
	if slices.Sort(listed); !slices.Equal(listed, slices.Sorted(maps.Keys(commandTable()))) {
		t.Errorf("it lists %q", listed)
	}
}
