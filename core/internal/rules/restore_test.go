package rules_test

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
)

func TestWhatIsStoredIsWhatIsInMemory(t *testing.T) {
	paths := rapid.SampledFrom([]string{file, file, dir, dir + "/a", dir + "/b"})
	rapid.Check(t, func(t *rapid.T) {
		c := newCell(t)
		var handles []userHandle
		var headers []*chubbyv1.Call
		someUser := func() *user {
			i := rapid.IntRange(0, min(3, len(c.users))).Draw(t, "user")
			if i == len(c.users) {
				return c.newUser()
			}
			return c.users[len(c.users)-1-i]
		}
		numbered := func(u *user) *chubbyv1.Call {
			headers = append(headers, u.numbered())
			return headers[len(headers)-1]
		}
		open := func(t *rapid.T) {
			u, path := someUser(), paths.Draw(t, "path")
			o := c.send(&chubbyv1.OpenRequest{
				Call: numbered(u), Path: path, Write: true, Creation: chubbyv1.Creation_CREATION_MAY, Directory: path == dir,
				Ephemeral: rapid.Bool().Draw(t, "ephemeral"), LockDelayMs: rapid.Int64Range(0, 1).Draw(t, "delay") * 20_000,
			})
			if opened, ok := o.response.(*chubbyv1.OpenResponse); ok {
				handles = append(handles, userHandle{u, opened.GetHandle()})
			}
		}
		onHandle := func(do func(userHandle)) func(*rapid.T) {
			return func(t *rapid.T) {
				if len(handles) < 3 {
					open(t)
					return
				}
				do(rapid.SampledFrom(handles).Draw(t, "handle"))
			}
		}
		acquire := func(mode chubbyv1.LockMode, contents []byte) func(*rapid.T) {
			return onHandle(func(h userHandle) {
				c.send(&chubbyv1.AcquireRequest{Call: numbered(h.u), Handle: h.id, Mode: mode, Contents: contents})
			})
		}
		t.Repeat(map[string]func(*rapid.T){
			"open":              open,
			"acquire":           acquire(exclusive, nil),
			"acquire and write": acquire(exclusive, []byte("held")),
			"acquire shared":    acquire(shared, nil),
			"release":           onHandle(func(h userHandle) { h.release() }),
			"write":             onHandle(func(h userHandle) { h.write("written") }),
			"close":             onHandle(func(h userHandle) { h.close() }),
			"poison":            onHandle(func(h userHandle) { c.send(&chubbyv1.PoisonRequest{Call: h.u.header(), Handle: h.id}) }),
			"commit": func(t *rapid.T) {
				path := paths.Draw(t, "path")
				c.commit(rapid.SampledFrom([]*chubbyv1.Operation{put(path, "put"), putFor(path, 5*time.Second), remove(path), mkdir(dir)}).Draw(t, "operation"))
			},
			"cancel": func(t *rapid.T) {
				if len(headers) > 0 {
					header := rapid.SampledFrom(headers).Draw(t, "call")
					c.users[0].cancel(header)
				}
			},
			"cache": func(t *rapid.T) {
				header := someUser().header()
				header.Cache = true
				c.send(&chubbyv1.GetStatRequest{Call: header, Path: paths.Draw(t, "path")})
			},
			"cut off":   func(*rapid.T) { someUser().cutOff = true },
			"pass":      func(t *rapid.T) { c.pass(time.Duration(rapid.IntRange(1, 13).Draw(t, "seconds")) * time.Second) },
			"new user":  func(*rapid.T) { c.newUser() },
			"fail over": func(*rapid.T) { c.failOver(0) },
			"": func(t *rapid.T) {
				if diff := cmp.Diff(c.m.Durable(), c.restore().Durable()); diff != "" {
					t.Fatalf("in memory (-) and restored (+):\n%s", diff)
				}
			},
		})
	})
}

func TestADamagedStoreIsRefusedWithTheCause(t *testing.T) {
	for want, damage := range map[string]func(values map[string][]byte){
		"is damaged":              func(values map[string][]byte) { values["n"+file] = []byte{0xff} },
		"has no parent":           func(values map[string][]byte) { delete(values, "n"+api.Root) },
		"a result has no session": func(values map[string][]byte) { values["rnobody/0"] = nil },
		"unknown to this version": func(values map[string][]byte) { values["?later"] = nil },
	} {
		c := newCell(t)
		damage(c.values)
		if _, err := rules.New(c.config, testUnixMs, c.values, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error is %v, and should say %q", err, want)
		}
	}
}
