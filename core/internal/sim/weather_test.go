package sim

import "time"

// weather is what is special about one run. Runs differ widely, since a fault
// that is always drowned in others shows nothing.
type weather struct {
	clients int
	// cachers is the share of clients that cache.
	cachers float64
	// think is the longest that a client waits between calls.
	think time.Duration
	// mix has each of the client's actions as many times as it is likely.
	mix []int

	// gentle runs have fail-overs and no other fault, so no session may be lost.
	gentle bool
	// forgetful runs give a new master hardly any history.
	forgetful bool
	// The share of messages that meet each fate.
	lost, late, duplicated float64
	// The longest that the store usually takes.
	disk time.Duration
	// The longest gaps between faults of each kind.
	masterFaults, clientFaults time.Duration
}

func (w *world) drawWeather() weather {
	wx := weather{
		clients:      2 + w.rng.IntN(3),
		cachers:      pick(w, 0, 0.5, 0.5, 1, 1),
		think:        pick(w, 200*ms, 400*ms, 800*ms),
		gentle:       w.chance(0.2),
		forgetful:    w.chance(0.25),
		disk:         pick(w, ms, 10*ms, 100*ms),
		masterFaults: pick(w, 2*second, 6*second, 12*second, 30*second),
		clientFaults: pick(w, 3*second, 6*second, 20*second),
	}
	if !wx.gentle {
		wx.lost, wx.late, wx.duplicated = pick(w, 0, 0.01, 0.1), pick(w, 0, 0.02, 0.15), pick(w, 0, 0.02, 0.15)
	}
	for i, action := range actions() {
		for range action.weight * pick(w, action.least, 1, 1, 3) {
			wx.mix = append(wx.mix, i)
		}
	}
	return wx
}

// stormy reports whether a fault of the given likelihood happens now.
func (w *world) stormy(p float64) bool { return !w.calm && !w.weather.gentle && w.chance(p) }

// latency is how long one message takes.
func (w *world) latency() time.Duration {
	if w.stormy(w.weather.late) {
		return w.between(0, pick(w, 50*ms, 500*ms, 4*second))
	}
	return w.between(ms/10, 3*ms)
}

// carry takes a message to a process, and returns how many copies will arrive.
func (w *world) carry(to *process, arrive func()) (copies int) {
	if w.stormy(w.weather.lost) {
		w.count("messages lost")
		return 0
	}
	to.after(w.latency(), arrive)
	if !w.stormy(w.weather.duplicated) {
		return 1
	}
	w.count("messages duplicated")
	to.after(w.between(0, pick(w, 5*ms, 3*second)), arrive)
	return 2
}

// lane is one direction of one of a client's two connections.
type lane int

const (
	requests lane = iota
	replies
	renewals
	updates
	lanes
)

// brew brings faults until the calm.
func (w *world) brew() {
	var every func(time.Duration, func())
	every = func(gap time.Duration, fault func()) {
		w.after(w.between(0, gap), func() {
			if !w.calm {
				fault()
				every(gap, fault)
			}
		})
	}
	every(w.weather.masterFaults, w.harmMaster)
	if !w.weather.gentle {
		every(w.weather.clientFaults, w.harmClient)
	}
}

func (w *world) harmMaster() {
	m := w.current()
	switch {
	case m == nil:
	case w.chance(0.4):
		m.stop("is killed")
	case w.weather.gentle:
		m.depose(w.between(0, second))
	case w.chance(0.5):
		m.depose(w.between(0, 8*second))
	default:
		m.pause(w.between(0, 6*second))
		if w.chance(0.7) {
			m.depose(w.between(0, 8*second))
		}
	}
}

func (w *world) harmClient() {
	c := pick(w, w.living()...)
	if holders := w.ledger.lock(lockPath).holders; len(holders) > 0 && w.chance(0.7) {
		if holder := holders[0].owner.session.client; !holder.dead {
			c = holder
		}
	}
	until := w.now + w.between(0, pick(w, second, 4*second, 10*second))
	switch w.rng.IntN(5) {
	case 0:
		w.logf("%s is killed", c.name)
		w.count("clients killed")
		c.dead = true
		w.startClient()
	case 1, 2:
		w.logf("%s is paused until %v", c.name, until)
		w.count("clients paused")
		c.pausedUntil = max(c.pausedUntil, until)
	default:
		cut := pick(w, []lane{requests, replies, renewals, updates}, []lane{requests, renewals}, []lane{replies, updates},
			[]lane{renewals}, []lane{updates}, []lane{replies})
		w.logf("%s has lanes %v cut until %v", c.name, cut, until)
		w.count("clients cut off")
		for _, l := range cut {
			c.cutUntil[l] = until
		}
	}
}

func (w *world) living() []*client {
	var living []*client
	for _, c := range w.clients {
		if !c.dead {
			living = append(living, c)
		}
	}
	return living
}
