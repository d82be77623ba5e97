package resp

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"
)

func TestConvertersLoseNoUpdate(t *testing.T) {
	s := newSite(t)
	converters := []*converter{s.converter, s.another()}
	const rounds = 15
	increments := []func(*peer){
		func(p *peer) { p.want(":...", "INCR", "n") },
		func(p *peer) {
			p.want("+OK", "EVAL", "return redis.call('set', KEYS[1], redis.call('get', KEYS[1]) + 1)", "1", "n")
		},
		func(p *peer) {
			for reply := "*-1"; reply == "*-1"; reply = p.do("EXEC") {
				p.want("+OK", "WATCH", "n")
				var n int
				_, _ = fmt.Sscanf(p.do("GET", "n"), `"%d"`, &n)
				p.want("+OK", "MULTI")
				p.want("+QUEUED", "SET", "n", fmt.Sprint(n+1))
			}
		},
	}
	s.connect().want("+OK", "SET", "n", "0")
	var workers sync.WaitGroup
	for _, c := range converters {
		for _, increment := range increments {
			workers.Go(func() {
				p := c.connect()
				for range rounds {
					increment(p)
				}
			})
		}
	}
	workers.Wait()
	s.connect().want(fmt.Sprintf(`"%d"`, rounds*len(converters)*len(increments)), "GET", "n")
}

// A token moves between three keys, so every true reading has exactly one of them.
func TestReadsOfSeveralKeysAreAtOneMoment(t *testing.T) {
	s := newSite(t)
	writer, other := s.connect(), s.another()
	writer.want("+OK", "SET", "0", "token")
	done := make(chan struct{})
	var readers sync.WaitGroup
	for want, command := range map[string][]string{
		`"token"`: {"MGET", "2", "1", "0"},
		":1":      {"EXISTS", "0", "1", "2"},
		"+same":   {"EVAL", "local a = redis.call('get', 'a') return {ok = a == redis.call('get', 'b') and 'same' or 'torn'}", "0"},
	} {
		readers.Go(func() {
			for p := other.connect(); ; {
				if got := p.do(command...); strings.Count(got, want) != 1 {
					t.Errorf("%q gives %s", command, got)
					return
				}
				select {
				case <-done:
					return
				default:
				}
			}
		})
	}
	for i := range 100 {
		writer.play(fmt.Sprintf("MULTI => +OK\nDEL %d => +QUEUED\nMSET %d token a %d b %[3]d => +QUEUED\nEXEC => *[:1 +OK]", i%3, (i+1)%3, i))
	}
	close(done)
	readers.Wait()
}

func TestWatchSeesOtherConverters(t *testing.T) {
	s := newSite(t)
	p, other := s.connect(), s.another().connect()
	for _, change := range []string{"SET k v => +OK", "SET k v => +OK", "EXPIRE k 1000 => :1", "DEL k => :1\nSET k v => +OK", "DEL k => :1"} {
		p.want("+OK", "WATCH", "k")
		other.play(change)
		p.play(`
			MULTI => +OK
			SET guarded v => +QUEUED
			EXEC => *-1`)
	}
	p.play(`
		WATCH /ls/local/.. => -ERR path ...
		MULTI => +OK
		SET guarded v => +QUEUED
		EXEC => *-1
		MULTI => +OK
		SET guarded v => +QUEUED
		SET /ls/local/elsewhere v => +QUEUED
		EXEC => -CROSSSLOT ...
		MULTI => +OK
		SET guarded v => +QUEUED
		FLUSHDB => -ERR Command not allowed inside a transaction...
		EXEC => -EXECABORT ...
		EXISTS guarded => :0`)
}

func TestATransactionIsBounded(t *testing.T) {
	p := newSite(t).connect()
	value := strings.Repeat("v", 250_000)
	p.want("+OK", "MULTI")
	for range 16 {
		p.want("+QUEUED", "SET", "k", value)
	}
	p.want("-ERR a transaction's commands take at most 4 MiB", "SET", "k", value)
	p.want("-EXECABORT ...", "EXEC")
	p.want("+OK", "MULTI")
	p.want("+QUEUED", "SET", "k", value)
	for range 300 {
		p.want("+QUEUED", "GET", "k")
	}
	p.want("-ERR a transaction's replies take at most 64 MiB", "EXEC")
	p.want(":0", "DBSIZE")
}

func TestScriptsAreKeptByName(t *testing.T) {
	s := newSite(t)
	s.connect().play(strings.ReplaceAll(`
		EVALSHA NAME 0 => -NOSCRIPT ...
		SCRIPT LOAD "return 1" => "NAME"
		EVALSHA NAME 0 => :1
		SCRIPT EXISTS NAME other => *[:1 :0]
		SCRIPT FLUSH => +OK
		EVALSHA_RO NAME 0 => -NOSCRIPT ...
		EVAL "return (" 0 => -ERR Error compiling script (new function): user_script...
		EVAL "#!lua flags=no-writes\nreturn redis.call('del', 'k')" 0 => -ERR Write commands are not allowed ...user_script:2.
		EVAL "return redis.call('keys', '*')" 0 => -ERR This Redis command is not allowed from script...`,
		"NAME", "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"))
}

func TestAStoppedScriptWritesNothingAndHoldsUpNobody(t *testing.T) {
	c := newSite(t).start(func(l *limits) { l.scriptTime = time.Second })
	p, other := c.connect(), c.connect()
	p.send("EVAL", "redis.call('set', KEYS[1], 'v') while true do end", "1", "k")
	other.want("+OK", "SET", "other", "v")
	p.next("-ERR the script was stopped and wrote nothing: it ran for over 1s")
	p.want("-CROSSSLOT ...", "EVAL", "redis.call('set', 'k', 'v') pcall(redis.pcall, 'set', '/ls/local/x', 'v') return 1", "0")
	p.want(":0", "EXISTS", "k")
}
