package proxy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestAWriteThroughOneProxyIsReadThroughAnother(t *testing.T) {
	x := newSite(t)
	writer, b := x.client(x.proxy(Config{}), client.Config{}), x.proxy(Config{})
	readers := []*client.Client{x.client(b, client.Config{}), x.client(b, client.Config{CacheBytes: client.NoCache})}
	for i := range 30 {
		must(writer.WriteFile(x.ctx, path("f"), []byte(strconv.Itoa(i))))
		for _, reader := range append(readers, writer) {
			x.reads(reader, "f", strconv.Itoa(i))
		}
	}
}

func TestEveryKindOfReadComesFromTheCache(t *testing.T) {
	x := newSite(t)
	x.ok(x.direct.Mkdir(x.ctx, path("d")))
	var many []client.Operation
	for i := range api.MaxPageSize + 1 {
		many = append(many, client.Operation{Path: path(fmt.Sprint("d/", i))})
	}
	must(x.direct.Commit(x.ctx, client.Transaction{Do: many}))
	lock := must(x.direct.Open(x.ctx, path("d/0"), client.OpenOptions{Write: true}))
	sequencer := must(lock.Acquire(x.ctx, client.LockOptions{}))
	c := x.client(x.proxy(Config{}), client.Config{CacheBytes: client.NoCache})
	look := func(children int, valid bool) {
		x.reads(c, "d/1", "")
		_, absence := c.Stat(x.ctx, path("absent"))
		listed, isValid := must(c.ReadDir(x.ctx, path("d"))).Len(), must(c.CheckSequencer(x.ctx, sequencer))
		if !errors.Is(absence, api.ErrNotFound) || listed != children || isValid != valid {
			t.Fatalf("got %v, %d children and validity %v; want absence, %d and %v", absence, listed, isValid, children, valid)
		}
	}
	x.settles(func() { look(len(many), true) })
	x.ok(lock.Release(x.ctx))
	x.write("d/last", "on the second page")
	look(len(many)+1, false)
}

func TestTenThousandMissesCauseOneRead(t *testing.T) {
	const clients = 10_000
	x := newSiteAlone(t)
	w := x.wires()
	p := x.proxy(Config{Dial: w.dial})
	// Without gRPC in front, all have missed within a small part of the time for which the master may be silent.
	front := &service{proxy: p.Proxy}
	calls := make([]*chubbyv1.Call, clients)
	for i := range calls {
		created := must(front.CreateSession(x.ctx, &chubbyv1.CreateSessionRequest{Light: true, LeaseMs: api.MaxLease.Milliseconds()}))
		calls[i] = &chubbyv1.Call{Session: created.GetSession(), Epoch: created.GetEpoch(), Cache: true}
	}
	x.write("f", "wanted")
	reads := x.masterReads(func() {
		w.data.Blackhole(testrelay.ToClient)
		var all sync.WaitGroup
		var failed sync.Once
		for _, call := range calls {
			all.Go(func() {
				if r, err := front.GetContentsAndStat(x.ctx, &chubbyv1.GetContentsAndStatRequest{Call: call, Path: path("f")}); string(r.GetContents()) != "wanted" {
					failed.Do(func() { t.Errorf("got %v, %v", r, err) })
				}
			})
		}
		x.await("all have missed", func() bool { return p.counters.misses.Load() == clients })
		w.data.Heal()
		all.Wait()
	})
	if sessions := x.status().GetSessions(); reads != 1 || sessions > 5 {
		t.Errorf("the master has served %d reads, and knows %d sessions", reads, sessions)
	}
}

func TestMissesThatArriveTogetherTravelTogether(t *testing.T) {
	const files = 200
	x := newSite(t)
	w := x.wires()
	p := x.proxy(Config{Dial: w.dial})
	c := x.client(p, client.Config{CacheBytes: client.NoCache})
	must(c.Stat(x.ctx, api.Root))
	batches, misses := p.counters.batches.Load(), p.counters.misses.Load()
	w.data.Blackhole(testrelay.ToClient)
	var all sync.WaitGroup
	for i := range files {
		all.Go(func() {
			if _, err := c.Stat(x.ctx, path(strconv.Itoa(i))); !errors.Is(err, api.ErrNotFound) {
				t.Error(err)
			}
		})
	}
	x.await("all have missed", func() bool { return p.counters.misses.Load() == misses+files })
	w.data.Heal()
	if all.Wait(); p.counters.batches.Load()-batches > batchesUnderWay+1 {
		t.Errorf("%d misses took %d calls", files, p.counters.batches.Load()-batches)
	}
}

func TestAFillThatAnInvalidationOvertakesIsNotKeptOrJoined(t *testing.T) {
	x := newSite(t)
	w := x.wires()
	p := x.proxy(Config{Dial: w.dial})
	early, late := x.client(p, client.Config{}), x.client(p, client.Config{})
	x.write("f", "old")
	for _, c := range []*client.Client{early, late} {
		must(c.Stat(x.ctx, api.NamesDir))
	}
	w.data.Blackhole(testrelay.ToClient)
	reads, misses, results := x.status().GetReads(), p.counters.misses.Load(), make(chan string)
	go func() { results <- "early " + must(early.ReadFile(x.ctx, path("f"))).Contents }()
	x.await("the master has answered", func() bool { return x.status().GetReads() > reads })
	x.write("f", "new")
	go func() { results <- "late " + must(late.ReadFile(x.ctx, path("f"))).Contents }()
	x.await("both have missed", func() bool { return p.counters.misses.Load() == misses+2 })
	w.data.Heal()
	if got := []string{testenv.Receive(t, results), testenv.Receive(t, results)}; !slices.Contains(got, "late new") {
		t.Errorf("the readers got %q", got)
	}
	x.reads(early, "f", "new")
	x.reads(x.client(p, client.Config{}), "f", "new")
}

func TestAProxyThatIsCutOffServesNothingStale(t *testing.T) {
	x := newSite(t)
	network := testrelay.Listen(t)
	p := x.proxy(Config{Dial: network.Dial})
	x.write("f", "old")
	// This client cannot be told to empty its cache, so only its lease's end protects it.
	own := testrelay.Listen(t)
	cached, raw := x.client(p, client.Config{Lease: 4 * time.Second, Dial: own.Dial}), x.raw(p)
	x.reads(cached, "f", "old")
	network.Blackhole(testrelay.Both)
	own.Blackhole(testrelay.Both)
	x.write("f", "new")
	brief, cancel := context.WithTimeout(x.ctx, 200*time.Millisecond)
	defer cancel()
	if r, err := raw.GetContentsAndStat(brief, &chubbyv1.GetContentsAndStatRequest{Path: path("f")}); err == nil {
		t.Errorf("the proxy answers %v", r)
	}
	brief, cancel = context.WithTimeout(x.ctx, 200*time.Millisecond)
	defer cancel()
	if file, err := cached.ReadFile(brief, path("f")); err == nil {
		t.Errorf("its client reads %q", file.Contents)
	}
	network.Heal()
	own.Heal()
	x.reads(cached, "f", "new")
}

func TestADeadClientHoldsUpOnlyWhatItCaches(t *testing.T) {
	x := newSite(t)
	p, network := x.proxy(Config{}), testrelay.Listen(t)
	dead, alive := x.client(p, client.Config{Lease: api.MaxLease, Dial: network.Dial}), x.client(p, client.Config{})
	x.write("held", "old")
	x.write("free", "old")
	x.reads(dead, "held", "old")
	x.reads(alive, "free", "old")
	network.Blackhole(testrelay.Both)
	invalidations, written := p.counters.invalidations.Load(), make(chan client.Stat, 1)
	go func() { written <- must(x.direct.WriteFile(x.ctx, path("held"), []byte("new"))) }()
	x.await("the proxy has been told", func() bool { return p.counters.invalidations.Load() > invalidations })
	x.write("free", "new")
	x.reads(alive, "free", "new")
	if len(written) > 0 {
		t.Error("a write has not waited for a client of the proxy")
	}
	network.Heal()
	testenv.Receive(t, written)
	x.reads(dead, "held", "new")
}

func TestAProxyThatStopsHoldsUpNoWriter(t *testing.T) {
	x := newSite(t)
	p := x.proxy(Config{})
	c := x.client(p, client.Config{Lease: api.MaxLease, Addresses: x.cell.Addresses()})
	x.write("f", "old")
	x.reads(c, "f", "old")
	p.shutDown()
	ctx, cancel := context.WithTimeout(x.ctx, api.MaxLease*3/4)
	defer cancel()
	must(x.direct.WriteFile(ctx, path("f"), []byte("new")))
	x.reads(c, "f", "new")
}

func TestTheCacheKeepsHotEntriesWithinItsBudget(t *testing.T) {
	const budget = 200 << 10
	x := newSite(t)
	p := x.proxy(Config{CacheBytes: budget})
	c, contents := x.client(p, client.Config{CacheBytes: client.NoCache}), strings.Repeat("x", 10<<10)
	x.write("hot", contents)
	for i := range 60 {
		x.write(strconv.Itoa(i), contents)
	}
	testenv.Eventually(t, func() error {
		x.reads(c, "hot", contents)
		again := uint64(0)
		for i := range 60 {
			x.reads(c, strconv.Itoa(i), contents)
			again += x.masterReads(func() { x.reads(c, "hot", contents) })
		}
		if again > 1 { // The first sweep of a full cache may take any entry.
			return fmt.Errorf("the hot file was read %d times more", again)
		}
		return nil
	})
	p.do(func() {
		if used := p.cache.Used(); used > budget || used < budget/2 {
			t.Errorf("the cache has %d bytes of %d", used, budget)
		}
	})
}
