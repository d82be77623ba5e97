package core

import (
	"context"
	"errors"
	"path"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/core/internal/rules"
)

// durationBuckets run from a cached read to the longest lease, which a writer may wait out.
var durationBuckets = []float64{.00025, .001, .0025, .005, .01, .025, .05, .1, .25, 1, 5, 15, 60}

// meters measure what happens, through all of a replica's terms.
type meters struct {
	calls     *prometheus.CounterVec
	durations *prometheus.HistogramVec
	commits   prometheus.Histogram
	faults    prometheus.Counter
}

func newMeters() *meters {
	return &meters{
		calls: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "chubby_replica_calls_total", Help: `Calls answered, by method and by "ok" or the kind of error.`,
		}, []string{"method", "result"}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "chubby_replica_call_seconds", Help: "The time to answer a call, with any wait for a lock or a cache.", Buckets: durationBuckets,
		}, []string{"method"}),
		commits: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "chubby_replica_commit_seconds", Help: "The time to put a batch on a majority's disks.", Buckets: durationBuckets,
		}),
		faults: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "chubby_replica_faults_total", Help: "Times that a fault in Chubby made this master start again from its store.",
		}),
	}
}

// measure counts a call that has been answered.
func (m *meters) measure(ctx context.Context, started time.Time, err error) {
	fullMethod, _ := grpc.Method(ctx)
	method, result := path.Base(fullMethod), "ok"
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		result = string(refusal.Kind)
	} else if err != nil && ctx.Err() != nil {
		result = string(api.ErrCanceled)
	} else if err != nil {
		result = "other"
	}
	m.calls.WithLabelValues(method, result).Inc()
	m.durations.WithLabelValues(method).Observe(time.Since(started).Seconds())
}

// Collectors returns the replica's metrics. Those named chubby_cell_* come from the master alone.
func (r *Replica) Collectors() []prometheus.Collector {
	return []prometheus.Collector{r.meters.calls, r.meters.durations, r.meters.commits, r.meters.faults, readings(r.readReplica), readings(r.readCell), readings(r.readUpkeep)}
}

// readings is a collector of figures that are read at each scrape, and are not always there.
type readings func(reading)

func (readings) Describe(chan<- *prometheus.Desc) {}

func (read readings) Collect(to chan<- prometheus.Metric) { read(to) }

type reading chan<- prometheus.Metric

func (to reading) gauge(name, help string, value float64) {
	to <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.GaugeValue, value)
}

func (to reading) counter(name, help string, value uint64) {
	to <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.CounterValue, float64(value))
}

func (to reading) flag(name, help string, on bool) {
	var value float64
	if on {
		value = 1
	}
	to.gauge(name, help, value)
}

func (r *Replica) readReplica(to reading) {
	if r.stopping.Load() { // The store may be closed.
		return
	}
	epoch, _ := r.latest()
	t := r.term.Load()
	to.flag("chubby_replica_is_master", "1 if this replica is the master and a quorum confirms it, else 0.", t != nil && !t.cutOff.Load())
	to.gauge("chubby_replica_epoch", "The latest epoch that this replica knows of. Each new master adds one.", float64(epoch.GetNumber()))
	to.gauge("chubby_replica_members", "The replicas that the cell has.", float64(len(r.store.Members())))
	to.gauge("chubby_replica_applied_index", "How much of the replicated log this replica has applied.", float64(r.store.AppliedIndex()))
	to.gauge("chubby_replica_behind_seconds", "How long ago this replica was last known to be up to date with a master.", r.contact.silence().Seconds())
	to.gauge("chubby_replica_queued_calls", "Calls that wait their turn.", float64(r.admission.Queued.Load()))
	to.counter("chubby_replica_shed_calls_total", "Calls turned away unread, because of overload.", r.admission.Shed.Load())
	to.flag("chubby_replica_disk_stalled", "1 while the database does not answer, else 0.", r.stalled.Load())
	if r.stalled.Load() { // To ask would hang the scrape that should report it.
		return
	}
	space := r.store.Space()
	to.flag("chubby_replica_disk_full", "1 while the disk is too full for writes, else 0.", space.Full)
	to.gauge("chubby_replica_database_bytes", "The size of the database file.", float64(space.Database))
	if space.Free >= 0 {
		to.gauge("chubby_replica_disk_free_bytes", "Free space on the disk of the data directory.", float64(space.Free))
	}
}

func (r *Replica) readCell(to reading) {
	var f rules.Figures
	t := r.term.Load()
	if t == nil || !t.do(func(m *rules.Master, now rules.Now) { f = m.Figures(now) }) {
		return
	}
	to.gauge("chubby_cell_sessions", "Sessions.", float64(f.GetSessions()))
	to.gauge("chubby_cell_handles", "Open handles.", float64(f.GetHandles()))
	to.gauge("chubby_cell_nodes", "Files and directories.", float64(f.GetNodes()))
	to.gauge("chubby_cell_locks", "Locks that are held.", float64(f.GetLocks()))
	to.gauge("chubby_cell_lock_waiters", "Handles that wait for a lock.", float64(f.Waiters))
	to.gauge("chubby_cell_followers", "Open Follow streams.", float64(f.Followers))
	to.gauge("chubby_cell_cached_keys", "Nodes, listings and absences that some session may be caching.", float64(f.CachedKeys))
	to.gauge("chubby_cell_blocked_writes", "Changes that wait for caches to be emptied.", float64(f.Parked))
	to.gauge("chubby_cell_uncommitted_bytes", "Changes that wait for the disks.", float64(f.UncommittedBytes))
	to.gauge("chubby_cell_stored_bytes", "What counts against the cell's quota.", float64(f.GetStoredBytes()))
	to.gauge("chubby_cell_quota_bytes", "The cell's quota.", float64(f.GetQuotaBytes()))
	to.flag("chubby_cell_writes_refused", "1 while writes are refused for space, else 0.", f.GetNoSpace() != "")
	to.counter("chubby_cell_renewals_total", "KeepAlives that this master has had.", f.Renewals)
	to.counter("chubby_cell_expired_sessions_total", "Sessions whose lease has run out under this master.", f.Expired)
	to.gauge("chubby_cell_fail_over_seconds", "How long the cell had no master before this one, or 0 if that is unknown.", t.failOver.Seconds())
	servers := prometheus.NewDesc("chubby_cell_servers", "Proxies and converters that say that they are ready, by role.", []string{"role"}, nil)
	for role, n := range f.Servers {
		to <- prometheus.MustNewConstMetric(servers, prometheus.GaugeValue, float64(n), role)
	}
}
