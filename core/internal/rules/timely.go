package rules

import (
	"maps"
	"slices"
	"time"

	"github.com/chubby/chubby/internal/timers"
)

// timelyWait leaves a little of the promised 100 ms for the timer to be late.
const timelyWait = 95 * time.Millisecond

// audience is the timely followers of one step's changes, and the answers that wait for them.
type audience struct {
	version uint64
	missing map[*Follower]struct{}
	answers []func()
	timer   timers.Timer
}

// expect has the step's answers wait for a follower, if that is timely.
func (step *audience) expect(f *Follower) {
	if _, listed := step.missing[f]; listed || !f.timely || f.lagging {
		return
	}
	if step.missing == nil {
		step.missing = map[*Follower]struct{}{}
	}
	step.missing[f] = struct{}{}
	f.awaited = append(f.awaited, step)
}

// Applied notes a timely follower's acknowledgement.
func (m *Master) Applied(now Now, f *Follower, revision string) {
	m.enter(now)
	version, ours := m.versionOf(revision)
	if !ours || f.gone {
		return
	}
	if f.probing && version >= f.probe {
		f.probing, f.lagging = false, now.Mono-f.probedAt > timelyWait/2
	}
	m.excuse(f, func(step *audience) bool { return step.version <= version })
}

// excuse stops the follower's oldest audiences from waiting for it, for as long as done is true.
func (m *Master) excuse(f *Follower, done func(*audience) bool) {
	for len(f.awaited) > 0 && done(f.awaited[0]) {
		step := f.awaited[0]
		f.awaited[0], f.awaited = nil, f.awaited[1:]
		if delete(step.missing, f); len(step.missing) == 0 {
			m.dismiss(step)
		}
	}
}

func (m *Master) dismiss(step *audience) {
	m.timers.Stop(&step.timer)
	answers := step.answers
	step.answers = nil
	for _, answer := range answers {
		m.afterQuiet(answer)
	}
}

func (m *Master) afterQuiet(answer func()) {
	if m.now.Mono >= m.follows.quietUntil {
		answer()
		return
	}
	m.timers.Set(&timers.Timer{}, m.follows.quietUntil, answer)
}

// afterFollowers sends a writer's answer once the timely followers have its
// step's changes. Those that take too long are not waited for again.
func (m *Master) afterFollowers(step *audience, answer func()) {
	step.answers = append(step.answers, answer)
	switch {
	case len(step.missing) == 0:
		m.dismiss(step)
	case len(step.answers) == 1:
		m.timers.Set(&step.timer, m.now.Mono+timelyWait, func() {
			for _, f := range slices.SortedFunc(maps.Keys(step.missing), byOrder) {
				f.lagging = true
				m.excuse(f, func(*audience) bool { return true })
			}
		})
	}
}
