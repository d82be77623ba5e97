package proxy

import (
	"context"
	"net"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/stats"
)

const (
	measureEvery = 100 * time.Millisecond
	// collectEvery is how often garbage is given back in an emergency, to see whether that is over.
	collectEvery = time.Second
	// calmPercent of the limit ends an emergency.
	calmPercent = 80
	// idleAfter is how long a connection has had no call before an emergency closes it.
	idleAfter = 2 * time.Second
)

var errEmergency = overloaded("it is short of memory, and takes no new session or subtree for now")

// memoryInUse returns what the Go runtime has from the system.
func memoryInUse() int64 {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	return int64(samples[0].Value.Uint64() - samples[1].Value.Uint64())
}

// watchMemory enters and leaves emergency mode. Garbage alone causes none.
func (p *Proxy) watchMemory() {
	limit := p.config.MemoryBytes
	var collectedAt time.Time
	every(p.running, measureEvery, func() {
		was := p.emergency.Load()
		if !was && p.config.memoryInUse() <= limit || time.Since(collectedAt) < collectEvery {
			return
		}
		debug.FreeOSMemory()
		collectedAt = time.Now()
		used := p.config.memoryInUse()
		switch {
		case !was && used > limit:
			p.config.Logger.Warn("entering emergency mode: nothing new is cached, and new sessions are refused", "memory_bytes", used, "limit_bytes", limit)
			p.counters.emergencies.Add(1)
			p.emergency.Store(true)
		case was && used <= limit/100*calmPercent:
			p.config.Logger.Info("leaving emergency mode", "memory_bytes", used, "limit_bytes", limit)
			p.emergency.Store(false)
		}
		if p.emergency.Load() {
			p.listener.CloseIf(p.idlers.isIdle)
		}
	})
}

// idlers is the stats.Handler that knows which connections have no call.
type idlers struct {
	mu       sync.Mutex
	byRemote map[string]*activity
}

type activity struct {
	remote string
	calls  atomic.Int64
	last   atomic.Pointer[time.Time]
}

type activityKey struct{}

func (a *activity) count(calls int64) {
	a.last.Store(new(time.Now()))
	a.calls.Add(calls)
}

func (all *idlers) isIdle(remote net.Addr) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	a := all.byRemote[remote.String()]
	return a != nil && a.calls.Load() == 0 && time.Since(*a.last.Load()) >= idleAfter
}

func (all *idlers) TagConn(ctx context.Context, info *stats.ConnTagInfo) context.Context {
	a := &activity{remote: info.RemoteAddr.String()}
	a.count(0)
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byRemote == nil {
		all.byRemote = map[string]*activity{}
	}
	all.byRemote[a.remote] = a
	return context.WithValue(ctx, activityKey{}, a)
}

func (all *idlers) HandleConn(ctx context.Context, event stats.ConnStats) {
	a, _ := ctx.Value(activityKey{}).(*activity)
	if _, ended := event.(*stats.ConnEnd); ended && a != nil {
		all.mu.Lock()
		defer all.mu.Unlock()
		if all.byRemote[a.remote] == a {
			delete(all.byRemote, a.remote)
		}
	}
}

func (*idlers) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context { return ctx }

func (*idlers) HandleRPC(ctx context.Context, event stats.RPCStats) {
	var calls int64
	switch event.(type) {
	case *stats.Begin:
		calls = 1
	case *stats.End:
		calls = -1
	default:
		return
	}
	if a, ok := ctx.Value(activityKey{}).(*activity); ok {
		a.count(calls)
	}
}
