package proxy

import (
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"google.golang.org/grpc/connectivity"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

func TestEmergencyMode(t *testing.T) {
	x := newSite(t)
	var used atomic.Int64
	var log lockedBuffer
	p := x.proxy(Config{memoryInUse: used.Load, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	old, uncached := x.client(p, client.Config{}), x.client(p, client.Config{CacheBytes: client.NoCache})
	x.write("cached", "1")
	x.write("uncached", "2")
	x.reads(old, "cached", "1")
	idle := must(grpc.NewClient("passthrough:///"+p.Addr(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	defer idle.Close()
	must(chubbyv1.NewChubbyClient(idle).Locate(x.ctx, &chubbyv1.LocateRequest{}))

	used.Store(DefaultMemoryBytes + 1)
	x.await("the proxy is not ready", func() bool { return p.Ready() != nil })
	refusal := api.FromGRPC(errOf(x.raw(p).CreateSession(x.ctx, &chubbyv1.CreateSessionRequest{Light: true})))
	if refusal == nil || refusal.Kind != api.ErrOverloaded || refusal.RetryAfter == 0 {
		t.Errorf("a new session gets %v", refusal)
	}
	if n := x.masterReads(func() { x.reads(uncached, "cached", "1") }); n != 0 {
		t.Errorf("a cached file took %d reads", n)
	}
	for range 2 {
		if n := x.masterReads(func() { x.reads(old, "uncached", "2") }); n != 1 {
			t.Errorf("another took %d reads", n)
		}
	}
	x.await("the idle connection is closed", func() bool { return idle.GetState() != connectivity.Ready })
	must(must(old.Open(x.ctx, path("cached"), client.OpenOptions{Write: true})).Acquire(x.ctx, client.LockOptions{}))

	x.reads(x.client(x.proxy(Config{Cell: []string{p.Addr()}}), client.Config{}), "uncached", "2")

	used.Store(DefaultMemoryBytes / 2)
	x.reads(x.client(p, client.Config{}), "uncached", "2")
	x.await("both changes are logged", func() bool {
		return strings.Count(log.String(), "entering emergency mode") == 1 && strings.Count(log.String(), "leaving emergency mode") == 1
	})
	registry := prometheus.NewRegistry()
	registry.MustRegister(p.Collectors()...)
	values := map[string]float64{}
	for _, family := range must(registry.Gather()) {
		values[family.GetName()] = 1 + family.GetMetric()[0].GetGauge().GetValue() + family.GetMetric()[0].GetCounter().GetValue()
	}
	if values["chubby_proxy_emergency"] != 1+0 || values["chubby_proxy_emergencies_total"] != 1+1 {
		t.Errorf("the metrics, each plus one, are %v", values)
	}
}

type lockedBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *lockedBuffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(data)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
