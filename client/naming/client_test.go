package naming_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/internal/testenv"
)

func TestCachedAnswersFollowChanges(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t).Client(t)
	address, _ := serve(t, cell)
	c := newClient(t, naming.Config{Addresses: []string{address}})
	for _, step := range []struct {
		do                 client.Operation
		zero, one, service string
	}{
		{put("other/0", "x"), "not_found", "not_found", "not_found"},
		{put("prod/web/0", "a"), "0.web.prod=a", "not_found", "0.web.prod=a"},
		{put("prod/web/1", "b"), "0.web.prod=a", "1.web.prod=b", "0.web.prod=a 1.web.prod=b"},
		{put("prod/web/1", "c"), "0.web.prod=a", "1.web.prod=c", "0.web.prod=a 1.web.prod=c"},
		{put("prod/web/0", "mal formed"), "not_found", "1.web.prod=c", "1.web.prod=c"},
		{remove("prod/web/0"), "not_found", "1.web.prod=c", "1.web.prod=c"},
		{remove("prod/web/1"), "not_found", "not_found", ""},
		{remove("prod/web"), "not_found", "not_found", "not_found"},
	} {
		commit(t, cell, step.do)
		awaitAnswer(t, c, "0.web.prod", step.zero)
		awaitAnswer(t, c, "1.web.prod", step.one)
		awaitAnswer(t, c, "web.prod", step.service)
	}
}

// Lookups race with writes, so answers and news cross. No old answer may stay.
func TestTheLastWriteAlwaysArrives(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t).Client(t)
	address, _ := serve(t, cell)
	c := newClient(t, naming.Config{Addresses: []string{address}})
	ctx, stop := context.WithCancel(t.Context())
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop()
	readers.Go(func() {
		for tick := time.Tick(100 * time.Microsecond); ctx.Err() == nil; <-tick {
			c.LookupAll(ctx, []string{"0.web", "web"})
		}
	})
	for i := range 50 {
		commit(t, cell, put("web/0", "old"), put("web/1", "old"))
		commit(t, cell, put("web/0", fmt.Sprint("h", i)), put("web/1", fmt.Sprint("h", i)))
		awaitAnswer(t, c, "1.web", fmt.Sprint("1.web=h", i))
		awaitAnswer(t, c, "web", fmt.Sprintf("0.web=h%d 1.web=h%[1]d", i))
	}
}

func TestHitsAndSiblingsNeedNoServer(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t).Client(t)
	commit(t, cell, put("web/0", `{"host":"a","meta":{"k":"v"}}`), put("web/1", "b"))
	address, _ := serve(t, cell)
	var wire network
	c := newClient(t, naming.Config{Addresses: []string{address}, Dial: wire.dial})
	awaitAnswer(t, c, "2.web", "not_found")
	first := must(c.Lookup(t.Context(), "0.web"))
	first.Records[0].Host, first.Records[0].Meta["k"] = "changed", "changed"

	wire.deafen()
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for name, want := range map[string]string{"0.web": "0.web=a", "1.web": "1.web=b", "2.web": "not_found", "3.web": "canceled"} {
		if got := describe(c.Lookup(ended, name)); got != want {
			t.Errorf("%s is %q; want %q", name, got, want)
		}
	}
	if meta := must(c.Lookup(ended, "0.web")).Records[0].Meta; meta["k"] != "v" {
		t.Errorf("a caller changed the cache: %v", meta)
	}

	// The silence is noticed, and the change that it hid arrives.
	commit(t, cell, put("web/1", "c"))
	awaitAnswer(t, c, "1.web", "1.web=c")
}

func TestLookupAllOfMoreThanFitsAnywhere(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t).Client(t)
	large := withMeta(1, 30<<10)
	for i := range 80 {
		commit(t, cell, put(fmt.Sprint("big/", i), large))
	}
	address, _ := serve(t, cell)
	c := newClient(t, naming.Config{Addresses: []string{address}, CacheBytes: 1000})
	names := []string{"a..b", "big"}
	for i := range 2500 {
		names = append(names, fmt.Sprint(i, ".big"))
	}
	answers := c.LookupAll(t.Context(), names)
	if len(answers) != len(names) {
		t.Fatalf("%d answers", len(answers))
	}
	for i, answer := range answers {
		want := "not_found"
		if i < 2 {
			want = []string{"invalid", "too_large"}[i]
		} else if i < 82 {
			want = names[i] + "=a"
		}
		if got := describe(answer.Result, answer.Err); got != want {
			t.Fatalf("%s is %q; want %q", names[i], got, want)
		}
	}
	if answer := testenv.Receive(t, watch(t, c, "big")); len(answer.Records) != 80 {
		t.Errorf("a watch gives %d instances, and %v", len(answer.Records), answer.Err)
	}
}

func watch(t *testing.T, c *naming.Client, name string) <-chan naming.Answer {
	answers := make(chan naming.Answer, 100)
	var watching sync.WaitGroup
	watching.Go(func() {
		if err := c.Watch(t.Context(), name, func(a naming.Answer) { answers <- a }); !errors.Is(err, api.ErrCanceled) {
			t.Errorf("the watch ended with %v", err)
		}
	})
	t.Cleanup(watching.Wait)
	return answers
}

func expect(t *testing.T, answers <-chan naming.Answer, want string) {
	t.Helper()
	if answer := testenv.Receive(t, answers); describe(answer.Result, answer.Err) != want {
		t.Fatalf("the watch says %q; want %q", describe(answer.Result, answer.Err), want)
	}
}

func TestFailOverAndLastKnownAnswers(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t).Client(t)
	commit(t, cell, put("web/0", "a"), put("web/1", "b"))
	first, stopFirst := serve(t, cell)
	second, _ := serve(t, cell)
	var wire network
	wire.refuse(first, second)
	c := newClient(t, naming.Config{Addresses: []string{first, second}, Dial: wire.dial, Patience: 50 * time.Millisecond})
	service := watch(t, c, "web")
	expect(t, service, "unavailable")
	if _, err := c.Lookup(t.Context(), "web"); !errors.Is(err, api.ErrUnavailable) || !strings.Contains(err.Error(), "the network is cut") {
		t.Errorf("with no server: %v", err)
	}

	wire.refuse(second)
	expect(t, service, "0.web=a 1.web=b")
	awaitAnswer(t, c, "0.web", "0.web=a")

	wire.refuse()
	stopFirst()
	commit(t, cell, put("web/0", "c"))
	expect(t, service, "0.web=c 1.web=b")
	awaitAnswer(t, c, "0.web", "0.web=c")

	wire.refuse(first, second)
	expect(t, service, "0.web=c 1.web=b stale")
	commit(t, cell, remove("web/0"))
	awaitAnswer(t, c, "0.web", "0.web=c stale")
	awaitAnswer(t, c, "never.asked", "unavailable")

	wire.refuse(first)
	expect(t, service, "1.web=b")
	awaitAnswer(t, c, "0.web", "not_found")
	commit(t, cell, remove("web/1"))
	expect(t, service, "")
	commit(t, cell, remove("web"))
	expect(t, service, "not_found")
}

func TestLeavesAStaleServerForAFreshOne(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	writer := cell.Client(t)
	commit(t, writer, put("web/0", "a"))
	var toCell, toServers network
	isolated, _ := serve(t, cell.ClientWith(t, client.Config{Dial: toCell.dial}))
	healthy, _ := serve(t, cell.Client(t))
	toServers.refuse(healthy)
	c := newClient(t, naming.Config{Addresses: []string{isolated, healthy}, Dial: toServers.dial})
	awaitAnswer(t, c, "0.web", "0.web=a")

	toCell.refuse(cell.Addresses()...)
	commit(t, writer, put("web/0", "b"))
	awaitAnswer(t, c, "0.web", "0.web=a stale")
	toServers.refuse()
	awaitAnswer(t, c, "0.web", "0.web=b")
}

func TestCloseEndsCallsAndWatchesAreBounded(t *testing.T) {
	t.Parallel()
	var wire network
	wire.refuse("127.0.0.1:7403")
	c := newClient(t, naming.Config{Dial: wire.dial, Patience: time.Hour})
	const limit = 1024
	ended, started := make(chan error, limit+1), make(chan struct{}, limit)
	go func() { ended <- c.LookupAll(t.Context(), []string{"web"})[0].Err }()
	for range limit {
		go func() { ended <- c.Watch(t.Context(), "web", func(naming.Answer) { started <- struct{}{} }) }()
	}
	for range limit {
		testenv.Receive(t, started)
	}
	if err := c.Watch(t.Context(), "web", nil); !errors.Is(err, api.ErrOverLimit) {
		t.Errorf("one watch too many: %v", err)
	}
	brief, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if _, err := c.Lookup(brief, "web"); !errors.Is(err, api.ErrUnavailable) || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("past its deadline: %v", err)
	}
	c.Close()
	for range limit + 1 {
		if err := testenv.Receive(t, ended); !errors.Is(err, api.ErrClosed) {
			t.Fatalf("after Close: %v", err)
		}
	}
}

func TestBadConfig(t *testing.T) {
	for _, config := range []naming.Config{{Addresses: []string{"a:b"}}, {CacheBytes: -1}, {Patience: -1}} {
		if _, err := naming.NewClient(config); !errors.Is(err, api.ErrInvalid) {
			t.Errorf("%+v: %v", config, err)
		}
	}
}
