package proxy

import (
	"math"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
)

// A proxy waits less long for its timely followers than its parent or the master
// waits for it. Otherwise one dead follower would make the proxy itself count as slow.
const (
	topPatience  = 75 * time.Millisecond
	patienceStep = 15 * time.Millisecond
)

// timeliness acknowledges a timely feed's groups once its followers have applied them.
type timeliness struct {
	patience time.Duration
	// awaited are the groups that are yet to be acknowledged, oldest first. applied is the last that is.
	awaited []*awaited
	applied string
}

type awaited struct {
	revision string
	version  uint64
	missing  map[*follower]struct{}
	timer    *time.Timer
}

// punctuality is whether writers wait for a follower. One that lags is waited
// for again when it has acknowledged the probe, a version that it was sent, in good time.
type punctuality struct {
	lagging  bool
	probed   uint64
	probedAt time.Time
}

func (p *punctuality) probe(version uint64) {
	if p.lagging && p.probedAt.IsZero() {
		p.probed, p.probedAt = version, time.Now()
	}
}

func (f *feed) expect(group *chubbyv1.FollowResponse) {
	if f.patience = topPatience; group.GetPatienceMs() != 0 {
		f.patience = max(patienceStep, time.Duration(group.GetPatienceMs())*time.Millisecond-patienceStep)
	}
	next := &awaited{revision: f.revision, version: f.version, missing: map[*follower]struct{}{}}
	for one := range f.followers {
		if one.started && !one.lagging && (group.GetSnapshot() || len(group.GetChanges()) > 0) {
			next.missing[one] = struct{}{}
		}
	}
	if len(next.missing) > 0 {
		next.timer = time.AfterFunc(f.patience, func() {
			f.mu.Lock()
			defer f.mu.Unlock()
			for one := range next.missing {
				one.lagging = true
				f.excuse(one, math.MaxUint64)
			}
		})
	}
	f.awaited = append(f.awaited, next)
	f.settle()
}

func (f *feed) noteApplied(one *follower, version uint64) {
	if !one.probedAt.IsZero() && version >= one.probed {
		one.punctuality = punctuality{lagging: time.Since(one.probedAt) > f.patience/2}
	}
	f.excuse(one, version)
}

// excuse stops the groups up to a version from waiting for a follower.
func (f *feed) excuse(one *follower, upTo uint64) {
	for _, group := range f.awaited {
		if group.version <= upTo {
			delete(group.missing, one)
		}
	}
	f.settle()
}

func (f *feed) settle() {
	for len(f.awaited) > 0 && len(f.awaited[0].missing) == 0 {
		if timer := f.awaited[0].timer; timer != nil {
			timer.Stop()
		}
		f.applied, f.awaited = f.awaited[0].revision, f.awaited[1:]
		f.posted.Raise()
	}
}
