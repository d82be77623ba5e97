package resp

import (
	"fmt"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func TestMessagesCrossConvertersInOrder(t *testing.T) {
	s := newSite(t)
	publisher, other := s.connect(), s.another()
	old, modern := other.connect(), other.connect()
	publisher.want(":0", "PUBLISH", "news", "before anyone listened")
	old.want(`*["subscribe" "news" :1]`, "SUBSCRIBE", "news", "sport")
	old.next(`*["subscribe" "sport" :2]`)
	old.play(`
		GET k => -ERR Can't execute 'get': ...
		PING => *["pong" ""]`)
	modern.play(`
		HELLO 3 => %...
		PSUBSCRIBE n[a-e]* => >["psubscribe" "n[a-e]*" :1]
		GET k => _`)
	for i := range 20 {
		publisher.want(":0", "PUBLISH", []string{"news", "nothing"}[i%2], fmt.Sprint(i))
	}
	for i := 0; i < 20; i += 2 {
		old.next(fmt.Sprintf(`*["message" "news" "%d"]`, i))
		modern.next(fmt.Sprintf(`>["pmessage" "n[a-e]*" "news" "%d"]`, i))
	}
	old.want(`*["unsubscribe" "news" :1]`, "UNSUBSCRIBE", "news")
	local := other.connect()
	local.want(":1", "PUBLISH", "news", "late")
	local.want(":1", "PUBLISH", "sport", "goal")
	old.next(`*["message" "sport" "goal"]`)
	old.play(`
		UNSUBSCRIBE => *["unsubscribe" "sport" :0]
		GET k => nil`)
}

// The commands are those that Redisson's lock sends: a hash that counts a thread's holds, and a message on release.
func TestAReentrantLockOfHashesAndMessages(t *testing.T) {
	const (
		take = `if redis.call('exists', KEYS[1]) == 1 and redis.call('hexists', KEYS[1], ARGV[1]) == 0 then return redis.call('pttl', KEYS[1]) end
			redis.call('hincrby', KEYS[1], ARGV[1], 1) redis.call('pexpire', KEYS[1], 300000)`
		give = `if redis.call('hincrby', KEYS[1], ARGV[1], -1) > 0 then return 0 end
			redis.call('del', KEYS[1]) redis.call('PUBLISH', KEYS[2], 0) redis.call('set', KEYS[3], 1, 'px', 13500) return 1`
	)
	s := newSite(t)
	other := s.another()
	holder, waiter, listener := s.connect(), other.connect(), other.connect()
	holder.want("nil", "EVAL", take, "1", "lock", "thread:1")
	holder.want("nil", "EVAL", take, "1", "lock", "thread:1")
	waiter.want(":...", "EVAL", take, "1", "lock", "thread:2")
	listener.want(`*["subscribe" ...`, "SUBSCRIBE", "channel:{lock}")
	holder.want("-CROSSSLOT ...", "EVAL", "redis.call('publish', KEYS[1], 'never') redis.call('mget', 'a', '/ls/local/b')", "1", "channel:{lock}")
	holder.want(":0", "EVAL", give, "3", "lock", "channel:{lock}", "latch:{lock}", "thread:1")
	holder.want(":1", "EVAL", give, "3", "lock", "channel:{lock}", "latch:{lock}", "thread:1")
	listener.next(`*["message" "channel:{lock}" "0"]`)
	waiter.want("nil", "EVAL", take, "1", "lock", "thread:2")
}

func TestPublishingIsLimited(t *testing.T) {
	p := newSite(t).start(func(l *limits) { l.publishRate = 1 }).connect()
	p.want("-ERR a channel has at most 1024 bytes, and what is published at once 64 KiB", "PUBLISH", "c", strings.Repeat("m", 64<<10))
	p.want(":0", "PUBLISH", "c", "m")
	p.await("-ERR the limit of 1 published messages a second is used up", "PUBLISH", "c", "m")
	many := []string{"SUBSCRIBE"}
	for i := range 1025 {
		many = append(many, fmt.Sprint(i))
	}
	p.want("-ERR a connection has at most 1024 subscriptions...", many...)
	p.want("+PONG", "PING")
}

func TestASubscriberEndsWithItsRightToRead(t *testing.T) {
	s := newSite(t)
	admin, p := s.library(), s.connect()
	token := must(admin.Admin().AddUser(t.Context(), "alice"))
	p.want("+OK", "AUTH", token)
	p.want(`*["subscribe" "c" :1]`, "SUBSCRIBE", "c")
	must(must(admin.Open(t.Context(), api.KVDir, client.OpenOptions{ChangeACL: true})).SetACL(t.Context(), client.ACL{Read: api.Admins}))
	s.connect().want(":...", "PUBLISH", "c", "secret")
	p.next("closed")
	p = s.connect()
	p.want("+OK", "AUTH", token)
	p.want("-NOPERM ...", "SUBSCRIBE", "c")
}
