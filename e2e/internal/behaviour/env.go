package behaviour

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// shortLease is for sessions that are to expire. It leaves a loaded machine time to renew until then.
const shortLease = 4 * time.Second

// env is one case's test, directory and way to the target.
type env struct {
	*testing.T
	// ctx ends before the longest lock-delay does, so a case fails if it waits for one.
	ctx    context.Context
	target Target
	dir    string
	// cell caches nothing, and so shows what the cell itself holds.
	cell *user
}

func newEnv(t *testing.T, target Target) *env {
	// This is for a whole case, which may make hundreds of calls.
	ctx, cancel := context.WithTimeout(t.Context(), 4*testenv.Patience)
	t.Cleanup(cancel)
	e := &env{T: t, ctx: ctx, target: target, dir: api.Root + "/behaviour/" + rand.Text()}
	e.cell = e.userWith(client.Config{CacheBytes: client.NoCache})
	e.ok(e.cell.MkdirAll(ctx, e.dir))
	return e
}

func (e *env) path(name string) string { return strings.TrimSuffix(e.dir+"/"+name, "/") }

// user returns a new client with a cache.
func (e *env) user() *user { return e.userWith(client.Config{}) }

func (e *env) userWith(config client.Config) *user {
	config.Addresses = e.target.Addresses
	c := must(client.New(config))(e)
	e.Cleanup(c.Close)
	return &user{Client: c, e: e}
}

// userBehindRelay returns a user whose session outlasts any fault of its network.
func (e *env) userBehindRelay() (*user, *testrelay.Relay) {
	network := testrelay.Listen(e)
	return e.userWith(client.Config{Dial: network.Dial, Lease: api.MaxLease}), network
}

// mortal is a user with a short lease, whose network the case controls.
type mortal struct {
	*user
	network *testrelay.Relay
	session chan client.SessionEventKind
}

func (e *env) mortal() *mortal {
	m := &mortal{network: testrelay.Listen(e), session: make(chan client.SessionEventKind, 100)}
	m.user = e.userWith(client.Config{Lease: shortLease, Dial: m.network.Dial, OnSession: func(event client.SessionEvent) { m.session <- event.Kind }})
	e.Cleanup(m.network.Heal)
	return m
}

// vanish is, to the cell, a crash or a long pause: silence, with no reset.
func (m *mortal) vanish() { m.network.Blackhole(testrelay.Both) }

func (m *mortal) await(kind client.SessionEventKind) {
	m.e.Helper()
	for testenv.Receive(m.e, m.session) != kind {
		continue
	}
}

func (e *env) ok(err error) {
	e.Helper()
	if err != nil {
		e.Fatalf("unexpected error of kind %q: %v", api.KindOf(err), err)
	}
}

// refused checks an error's kind, and that its message names the cause.
func (e *env) refused(err error, kind api.Kind, cause string) {
	e.Helper()
	if !errors.Is(err, kind) || !mentions(err, cause) {
		e.Fatalf("got the error %.300q of kind %q; want kind %q, mentioning %q", fmt.Sprint(err), api.KindOf(err), kind, cause)
	}
}

func (e *env) check(holds bool, format string, args ...any) {
	e.Helper()
	if !holds {
		e.Fatalf(format, args...)
	}
}

func equal[T any](e *env, what string, got, want T) {
	e.Helper()
	if !reflect.DeepEqual(got, want) {
		e.Fatalf("%s:\n got %.2000s\nwant %.2000s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

// must is used as must(call())(e), and fails the case on an error.
func must[T any](value T, err error) func(*env) T {
	return func(e *env) T {
		e.Helper()
		e.ok(err)
		return value
	}
}

func errOf[T any](_ T, err error) error { return err }

// outcome is the result of a call that ran in the background.
type outcome[T any] struct {
	value T
	err   error
}

type pending[T any] chan outcome[T]

func start[T any](call func() (T, error)) pending[T] {
	p := make(pending[T], 1)
	go func() {
		value, err := call()
		p <- outcome[T]{value, err}
	}()
	return p
}

func (p pending[T]) wait(e *env) (T, error) {
	e.Helper()
	result := testenv.Receive(e, p)
	return result.value, result.err
}

func (p pending[T]) done() bool { return len(p) > 0 }

// together makes n calls at once, and returns their errors.
func together(n int, call func(i int) error) error {
	results := make(chan error)
	for i := range n {
		go func() { results <- call(i) }()
	}
	var errs []error
	for range n {
		errs = append(errs, <-results)
	}
	return errors.Join(errs...)
}

// tree returns every node under the case's directory, and that too.
func (e *env) tree() map[string]client.File {
	e.Helper()
	nodes := map[string]client.File{"": {Stat: e.cell.stat("")}}
	var walk func(prefix string)
	walk = func(prefix string) {
		for child := range must(e.cell.ReadDir(e.ctx, e.path(prefix)))(e).All() {
			if name := prefix + child.Name; child.Stat.Directory {
				nodes[name] = client.File{Stat: child.Stat}
				walk(name + "/")
			} else {
				nodes[name] = must(e.cell.ReadFile(e.ctx, e.path(name)))(e)
			}
		}
	}
	walk("")
	return nodes
}

// unchanged is used as defer e.unchanged()(), and fails the case if any node changes meanwhile.
func (e *env) unchanged() func() {
	e.Helper()
	before := e.tree()
	return func() {
		e.Helper()
		if !e.Failed() {
			equal(e, "the nodes after calls that should change nothing", e.tree(), before)
		}
	}
}

func (e *env) awaitGone(name string) {
	e.Helper()
	testenv.Eventually(e, func() error {
		if e.cell.exists(name) {
			return fmt.Errorf("%q exists", name)
		}
		return nil
	})
}

func mentions(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }
