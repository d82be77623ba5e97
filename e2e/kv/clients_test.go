package kv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/bsm/redislock"
	"github.com/go-redsync/redsync/v4"
	"github.com/go-redsync/redsync/v4/redis/goredis/v9"
	"github.com/redis/go-redis/v9"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

type dev struct {
	*rig.Cell
	server *rig.Server
}

func TestUnmodifiedClients(t *testing.T) {
	t.Parallel()
	cell := rig.Dev(t)
	d := dev{cell, cell.Replicas[0]}
	t.Run("redis-cli", d.redisCLI)
	t.Run("the manual", d.manual)
	t.Run("redis-benchmark", d.redisBenchmark)
	t.Run("go-redis in RESP2", func(t *testing.T) { d.goRedis(t, 2) })
	t.Run("go-redis in RESP3", func(t *testing.T) { d.goRedis(t, 3) })
	t.Run("redsync", d.redsync)
	t.Run("redislock", d.redislock)
	t.Run("redis-py", d.redisPy)
	t.Run("gomemcache", d.gomemcache)
	if metrics := must(d.server.Health("/metrics")); !regexp.MustCompile(`\nchubby_resp_commands_total [1-9]`).MatchString(metrics) {
		t.Errorf("no commands are counted in\n%s", metrics)
	}
}

func (d dev) tool(t *testing.T, name, stdin string, args ...string) string {
	t.Helper()
	address := []string{"-h", rig.Host, "-p", fmt.Sprint(d.server.Port("resp-port"))}
	return rig.Output(t, rig.Command{Path: testenv.Tool(t, name), Args: append(address, args...), Stdin: stdin})
}

func (d dev) redisCLI(t *testing.T) {
	equal(t, d.tool(t, "redis-cli", "", "SET", "cli:a", "from Redis"), "OK\n")
	equal(t, d.Ctl("cat", "/ls/local/kv/0/cli:a"), "from Redis")
	equal(t, d.server.Curl("/v1/files/ls/local/kv/0/cli:a").Stdout, "from Redis")
	d.Ctl("put", "/ls/local/kv/0/cli:b", "from chubbyctl")
	equal(t, d.tool(t, "redis-cli", "", "-3", "GET", "cli:b"), "from chubbyctl\n")
	if piped := d.tool(t, "redis-cli", "SET cli:c 1\r\nINCR cli:c\r\n", "--pipe"); !strings.Contains(piped, "errors: 0, replies: 2") {
		t.Errorf("--pipe says %q", piped)
	}
	equal(t, d.tool(t, "redis-cli", "", "--scan", "--pattern", "cli:*"), "cli:a\ncli:b\ncli:c\n")
}

// manual runs the first example of docs/redis.md, in which each comment is the line's output.
func (d dev) manual(t *testing.T) {
	testenv.Tool(t, "redis-cli")
	_, example, _ := strings.Cut(string(must(os.ReadFile(filepath.Join(rig.Root(t), "docs", "redis.md")))), "```sh\n")
	example, _, _ = strings.Cut(example, "```")
	var want string
	for _, comment := range regexp.MustCompile(`# (.*)`).FindAllStringSubmatch(example, -1) {
		want += comment[1] + "\n"
	}
	command := rig.Shell(t, strings.ReplaceAll(example, "-p 7479", fmt.Sprint("-p ", d.server.Port("resp-port"))))
	command.Env = append(command.Env, "CHUBBY_CELL="+d.Addresses()[0])
	equal(t, strings.TrimSpace(rig.Output(t, command)), strings.TrimSpace(want))
}

func (d dev) redisBenchmark(t *testing.T) {
	report := d.tool(t, "redis-benchmark", "", "--csv", "-n", "200", "-c", "10", "-P", "4", "-t", "ping,set,get,incr,hset,mset")
	for _, name := range []string{"PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "HSET", "MSET (10 keys)"} {
		if !strings.Contains(report, "\n\""+name+`",`) {
			t.Errorf("no %s in\n%s", name, report)
		}
	}
	if n := must(connect(t, d.server, 3).Get(t.Context(), "counter:__rand_int__").Int()); n < 200 {
		t.Errorf("200 increments made %d", n)
	}
}

func (d dev) goRedis(t *testing.T, protocol int) {
	c, ctx, key := connect(t, d.server, protocol), t.Context(), fmt.Sprint("go", protocol)
	equal(t, c.Get(ctx, key).Err(), error(redis.Nil))
	check(t, c.Set(ctx, key, 1, time.Hour).Err())
	equal(t, must(c.TTL(ctx, key).Result()).Round(time.Hour), time.Hour)
	for _, interfere := range []bool{true, false} {
		err := c.Watch(ctx, func(tx *redis.Tx) error {
			if interfere {
				check(t, c.Incr(ctx, key).Err())
			}
			_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.IncrBy(ctx, key, 10).Err() })
			return err
		}, key)
		equal(t, errors.Is(err, redis.TxFailedErr), interfere)
	}
	equal(t, must(redis.NewScript("return redis.call('get', KEYS[1]) + ARGV[1]").Run(ctx, c, []string{key}, protocol).Int()), 12+protocol)
	check(t, c.HSet(ctx, key+":hash", "field", "value").Err())
	equal(t, must(c.HGetAll(ctx, key+":hash").Result())["field"], "value")
	equal(t, must(c.Command(ctx).Result())["get"].Arity, 2)
	equal(t, must(c.ClientInfo(ctx).Result()).Resp, protocol)

	subscription := c.PSubscribe(ctx, key+"*")
	defer subscription.Close()
	must(subscription.Receive(ctx))
	equal(t, must(c.Publish(ctx, key, "hello").Result()), 1)
	equal(t, testenv.Receive(t, subscription.Channel()).Payload, "hello")
}

func (d dev) redsync(t *testing.T) {
	locks := redsync.New(goredis.NewPool(connect(t, d.server, 3)))
	first, second := locks.NewMutex("redsync", redsync.WithExpiry(time.Hour)), locks.NewMutex("redsync", redsync.WithExpiry(time.Hour))
	check(t, first.Lock())
	if _, taken := errors.AsType[*redsync.ErrTaken](second.TryLock()); !taken {
		t.Error("the second is not told that the lock is taken")
	}
	equal(t, must(first.Extend()), true)
	equal(t, must(first.Unlock()), true)
	check(t, second.Lock())
}

func (d dev) redislock(t *testing.T) {
	locks, ctx := redislock.New(connect(t, d.server, 3)), t.Context()
	lock := must(locks.Obtain(ctx, "redislock", time.Hour, nil))
	_, err := locks.Obtain(ctx, "redislock", time.Hour, nil)
	equal(t, err, redislock.ErrNotObtained)
	check(t, lock.Refresh(ctx, 2*time.Hour, nil))
	equal(t, must(lock.TTL(ctx)).Round(time.Hour), 2*time.Hour)
	check(t, lock.Release(ctx))
	equal(t, lock.Release(ctx), redislock.ErrLockNotHeld)
}

const pythonLock = `
import sys, redis
r = redis.Redis(host=sys.argv[1], port=int(sys.argv[2]))
first, second = r.lock("python", timeout=1000), r.lock("python", timeout=1000)
print(first.acquire(), second.acquire(blocking=False), first.owned())
print(first.extend(1000), r.ttl("python") > 1500, first.reacquire(), r.ttl("python") <= 1000)
first.release()
with second:
    print(second.locked(), r.pipeline().incr("python:n").get("python:n").execute())
print(r.exists("python"), r.info()["role"])
`

func (d dev) redisPy(t *testing.T) {
	// Debian's package is for the system's Python, which may not be the first on the path.
	for _, python := range []string{"python3", "/usr/bin/python3"} {
		if path, err := exec.LookPath(python); err == nil && exec.Command(path, "-c", "import redis").Run() == nil {
			got := rig.Output(t, rig.Command{Path: path, Args: []string{"-c", pythonLock, rig.Host, fmt.Sprint(d.server.Port("resp-port"))}})
			equal(t, got, "True False True\nTrue True True True\nTrue [1, b'1']\n0 master\n")
			return
		}
	}
	testenv.Missing(t, "no Python has the module redis")
}

func (d dev) gomemcache(t *testing.T) {
	m, r, ctx := memcache.New(d.server.Addr("memcache-port")), connect(t, d.server, 3), t.Context()
	m.Timeout = testenv.Patience
	defer m.Close()
	check(t, m.Add(&memcache.Item{Key: "mc/n", Value: []byte("5"), Flags: 9, Expiration: 3600}))
	equal(t, m.Add(&memcache.Item{Key: "mc/n"}), memcache.ErrNotStored)
	stale := must(m.Get("mc/n"))
	equal(t, must(r.Incr(ctx, "mc/n").Result()), 6)
	equal(t, must(r.TTL(ctx, "mc/n").Result()).Round(time.Hour), time.Hour)
	equal(t, m.CompareAndSwap(stale), memcache.ErrCASConflict)
	equal(t, must(m.Increment("mc/n", 4)), 10)

	check(t, r.Set(ctx, "mc/redis", "shared", 0).Err())
	check(t, r.HSet(ctx, "mc/hash", "f", "v").Err())
	items := must(m.GetMulti([]string{"mc/n", "mc/redis", "mc/hash", "mc/none"}))
	equal(t, fmt.Sprintf("%d %d %s", len(items), items["mc/n"].Flags, items["mc/redis"].Value), "2 9 shared")
	check(t, m.CompareAndSwap(items["mc/n"]))
	check(t, m.Touch("mc/n", 60))
	check(t, m.Delete("mc/n"))
	equal(t, m.Delete("mc/n"), memcache.ErrCacheMiss)
}
