package resp

import (
	"fmt"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func TestLocksAreTheCells(t *testing.T) {
	s := newSite(t)
	holder, other, library := s.connect(), s.another().connect(), s.library()
	sequencer := holder.text("CHUBBY.LOCK", "job")
	other.play(`
		CHUBBY.LOCK job => nil
		CHUBBY.LOCK job SHARED WAIT 30 => nil
		CHUBBY.LOCK job WAIT => -ERR syntax error
		CHUBBY.LOCK job DELAY 60001 => -ERR DELAY takes a number of milliseconds from 0 to 60000
		CHUBBY.CHECK nonsense => -ERR "nonsense" is not a sequencer...
		CHUBBY.STAT job => *[..."path" "/ls/local/kv/0/job" "lock" "exclusive" "holders" :1]`)
	other.want(":1", "CHUBBY.CHECK", sequencer)
	handle := must(library.Open(t.Context(), api.KVDir+"/0/job", client.OpenOptions{Write: true}))
	if _, err := handle.TryAcquire(t.Context(), client.LockOptions{}); api.KindOf(err) != api.ErrBusy {
		t.Errorf("the library gets %v", err)
	}

	stranger := s.connect()
	stranger.want("+OK", "AUTH", must(library.Admin().AddUser(t.Context(), "bob")))
	stranger.want(":0", "CHUBBY.UNLOCK", sequencer)
	other.send("CHUBBY.LOCK", "job", "SHARED", "WAIT", "40000", "DELAY", "0")
	other.send("PING")
	s.connect().want(":1", "CHUBBY.UNLOCK", sequencer) // As from another connection of a pool.
	other.next(`"v1:shared:...`)
	other.next("+PONG")
	other.want(":0", "CHUBBY.CHECK", sequencer)
	holder.want(":0", "CHUBBY.UNLOCK", sequencer)

	shared := holder.text("CHUBBY.LOCK", "job", "SHARED")
	holder.want(":1", "DEL", "job")
	holder.want(":0", "CHUBBY.CHECK", shared)
	holder.want(":0", "CHUBBY.UNLOCK", shared)
}

func TestALockOutlastsItsConnectionByItsDelay(t *testing.T) {
	const delay = 400 * time.Millisecond
	s := newSite(t)
	doomed, waiter := s.another(), s.connect()
	for name, end := range map[string]func(*peer){
		"hanging up": func(p *peer) { _ = p.Close() },
		"RESET":      func(p *peer) { p.want("+RESET", "RESET") },
		"stopping":   nil,
	} {
		c := s.converter
		if end == nil {
			c, end = doomed, func(*peer) { doomed.stop() }
		}
		holder := c.connect()
		holder.text("CHUBBY.LOCK", "job", "DELAY", fmt.Sprint(delay.Milliseconds()))
		start := time.Now()
		end(holder)
		sequencer := waiter.text("CHUBBY.LOCK", "job", "WAIT", "40000")
		if waited := time.Since(start); waited < delay {
			t.Errorf("the lock was free %v after %s", waited, name)
		}
		waiter.want(":1", "CHUBBY.UNLOCK", sequencer)
	}
}

func TestAWaiterThatLeavesGivesUpItsPlace(t *testing.T) {
	s := newSite(t)
	holder, waiter, probe := s.connect(), s.connect(), s.connect()
	holder.text("CHUBBY.LOCK", "job", "SHARED", "DELAY", "0")
	waiter.send("CHUBBY.LOCK", "job", "WAIT", "3600000")
	probe.await("nil", "CHUBBY.LOCK", "job", "SHARED", "DELAY", "0")
	_ = waiter.Close()
	probe.await(`"v1:shared:...`, "CHUBBY.LOCK", "job", "SHARED", "DELAY", "0")
}

func TestTheFenceOfASetNXLockRises(t *testing.T) {
	p := newSite(t).connect()
	fence := func(owner string) (n int) {
		if _, err := fmt.Sscanf(p.do("CHUBBY.STAT", "lock"), `*["fence" :%d "value" "`+owner+`"`, &n); err != nil {
			t.Fatal(err)
		}
		return n
	}
	p.want("nil", "CHUBBY.STAT", "lock")
	p.want("+OK", "SET", "lock", "first", "NX", "PX", "100000")
	first := fence("first")
	p.want(":1", "PEXPIRE", "lock", "200000")
	if renewed := fence("first"); renewed != first {
		t.Errorf("a renewal moved the fence from %d to %d", first, renewed)
	}
	p.want(":1", "PEXPIRE", "lock", "1")
	p.await("+OK", "SET", "lock", "second", "NX", "PX", "100000")
	if second := fence("second"); second <= first {
		t.Errorf("the fence went from %d to %d", first, second)
	}
	p.want("-ERR CHUBBY.STAT cannot follow a write...", "EVAL", "redis.call('set', 'k', 1) return redis.call('chubby.stat', 'k')", "0")
}
