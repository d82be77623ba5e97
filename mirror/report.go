package mirror

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

// refusalLasts is how long a refused campaign counts as trouble. One that is refused again renews it.
const refusalLasts = 5 * firstRetry

var (
	errNoTarget    = errors.New("the target cell cannot be reached")
	errNoSource    = errors.New("the source cell cannot be reached")
	errCampaigning = errors.New("no worker has been elected yet")
	errComparing   = errors.New("the copy has yet to be compared with the source")
)

// report is what a mirror says of itself, in logs, metrics and status.
type report struct {
	path   string
	target *client.Client
	logger *slog.Logger

	mu               sync.Mutex
	working, elected bool
	refusal          error
	refusedAt        time.Time
	// sourceTrouble is the feed's, and copyTrouble the worker's.
	sourceTrouble, copyTrouble error
	// currentAt is when the latest word arrived that the copy reflects.
	currentAt        time.Time
	skipped, changes int
}

// Ready returns nil for a standby, and for a worker whose copy is whole and follows the source.
func (r *report) Ready() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case !r.target.Connected():
		return errNoTarget
	case r.working:
		return cmp.Or(r.sourceTrouble, r.copyTrouble)
	case r.refusal != nil && time.Since(r.refusedAt) < refusalLasts:
		return r.refusal
	case !r.elected:
		return errCampaigning
	}
	return nil
}

// State returns what chubbyctl status shows.
func (r *report) State() *chubbyv1.MirrorState {
	r.mu.Lock()
	defer r.mu.Unlock()
	state := &chubbyv1.MirrorState{Path: r.path, Working: r.working}
	if r.working {
		state.LagMs, state.Skipped = time.Since(r.currentAt).Milliseconds(), uint64(r.skipped)
	}
	return state
}

// Collectors returns the mirror's metrics.
func (r *report) Collectors() []prometheus.Collector {
	gauge := func(name, help string, value func(*chubbyv1.MirrorState) float64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return value(r.State()) })
	}
	return []prometheus.Collector{
		gauge("chubby_mirror_working", "1 in the elected worker, and 0 in a standby.", func(s *chubbyv1.MirrorState) float64 {
			if s.GetWorking() {
				return 1
			}
			return 0
		}),
		gauge("chubby_mirror_lag_seconds", "The age of the source's latest word that the copy reflects. A quiet source sends one each second.",
			func(s *chubbyv1.MirrorState) float64 { return float64(s.GetLagMs()) / 1000 }),
		gauge("chubby_mirror_skipped_nodes", "Nodes that the source does not let the mirror read, or that the target refuses.",
			func(s *chubbyv1.MirrorState) float64 { return float64(s.GetSkipped()) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "chubby_mirror_changes_total", Help: "Nodes of the copy that were created, changed or deleted."},
			func() float64 {
				r.mu.Lock()
				defer r.mu.Unlock()
				return float64(r.changes)
			}),
	}
}

func (r *report) beginTerm() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.working, r.refusal, r.currentAt, r.skipped = true, nil, time.Now(), 0
	r.sourceTrouble, r.copyTrouble = errNoSource, errComparing
	r.logger.Info("elected as the worker", "copy", r.path)
}

func (r *report) endTerm() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.working = false
}

func (r *report) sawWorker() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.elected = true
}

// lostElection notes why a term has ended or, if refused, why none began.
func (r *report) lostElection(err error, refused bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !refused {
		r.logger.Warn("no longer the worker", "reason", err)
		return
	}
	r.note(&r.refusal, fmt.Errorf("the election in the target cell: %w", err))
	r.refusedAt = time.Now()
}

func (r *report) noteSource(trouble error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(&r.sourceTrouble, trouble)
}

func (r *report) noteCopy(trouble error, skipped int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if trouble == nil && r.copyTrouble != nil {
		r.logger.Info("the copy is up to date")
	}
	r.note(&r.copyTrouble, trouble)
	r.skipped = skipped
}

// note logs trouble only when it is news.
func (r *report) note(last *error, trouble error) {
	if trouble != nil && !errors.Is(trouble, errComparing) && (*last == nil || (*last).Error() != trouble.Error()) {
		r.logger.Warn("the copy is not being kept up to date", "reason", trouble)
	}
	*last = trouble
}

func (r *report) noteCurrent(at time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if at.After(r.currentAt) {
		r.currentAt = at
	}
}

func (r *report) noteChanges(n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.changes += n
}
