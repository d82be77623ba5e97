package fault

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/chubby/chubby/e2e/internal/rig"
)

// A masterFault forces a fail-over. cell.restore ends it.
type masterFault struct {
	name   string
	inject func(c *cell, master *rig.Server)
}

var (
	killMaster = masterFault{"kill the master", func(_ *cell, master *rig.Server) { master.Kill() }}
	stopMaster = masterFault{"stop the master", func(c *cell, master *rig.Server) {
		if code := master.Terminate(); code != 0 {
			c.t.Errorf("%s exits with %d after SIGTERM", master.Name, code)
		}
	}}
	pauseMaster  = masterFault{"pause the master", func(_ *cell, master *rig.Server) { master.Pause() }}
	cutOffMaster = masterFault{"cut the master off from its peers", func(c *cell, master *rig.Server) {
		c.net.Partition(names(master), names(c.replicas...))
	}}
	muteMaster = masterFault{"hold back what the master sends to its peers", func(c *cell, master *rig.Server) {
		c.net.Mute(names(master), names(c.replicas...))
	}}
	deafenMaster = masterFault{"hold back what its peers send to the master", func(c *cell, master *rig.Server) {
		c.net.Mute(names(c.replicas...), names(master))
	}}
	restartCell = masterFault{"kill and restart the whole cell", func(c *cell, _ *rig.Server) {
		for _, replica := range c.allReplicas() {
			replica.Pause() // So that all die at one moment.
		}
		for _, replica := range c.allReplicas() {
			replica.Kill()
		}
		c.start(c.allReplicas()...)
	}}
	// stallMaster needs writes to be under way.
	stallMaster = masterFault{"stall the master's disk", func(c *cell, master *rig.Server) { c.disks[master].Stall() }}
)

// failOver injects a fault, and waits for the next master. The fault goes on.
func (c *cell) failOver(f masterFault) {
	c.t.Helper()
	old := c.master()
	f.inject(c, old.Server)
	c.masterAfter(old)
}

// A fault is one step of TestRandomFaults. It lasts until the run restores the cell.
type fault struct {
	name   string
	inject func(*run)
}

// cellFaults returns every fault of replicas and of the network between them.
func cellFaults(c *cell) []fault {
	masterFaults := []masterFault{killMaster, stopMaster, pauseMaster, cutOffMaster, muteMaster, deafenMaster, restartCell}
	if c.noStalls == nil {
		masterFaults = append(masterFaults, stallMaster)
	} else {
		c.t.Log(c.noStalls)
	}
	faults := []fault{
		{"split the cell, with the master and a client in the minority", splitCell},
		{"kill a minority, the master among it", func(r *run) {
			old := r.master()
			for _, replica := range r.minority(old.Server) {
				replica.Kill()
			}
			r.masterAfter(old)
		}},
		{"pause a majority", func(r *run) {
			for _, replica := range r.except(r.minority(r.master().Server)...) {
				replica.Pause()
			}
		}},
		{"hold back a random third of the directions between replicas", func(r *run) {
			for _, from := range r.replicas {
				for _, to := range r.replicas {
					if r.random.IntN(3) == 0 {
						r.net.Mute(names(from), names(to))
					}
				}
			}
		}},
		{"delay everything", func(r *run) { r.net.Delay(between(r.random, 20*time.Millisecond, 400*time.Millisecond)) }},
	}
	for _, f := range masterFaults {
		faults = append(faults, fault{f.name, func(r *run) { r.failOver(f) }})
	}
	return faults
}

// minority returns the largest minority that has the given replica.
func (r *run) minority(with *rig.Server) []*rig.Server {
	return append(shuffled(r.random, r.except(with))[:len(r.replicas)/2-1], with)
}

func splitCell(r *run) {
	old := r.master()
	minority := r.minority(old.Server)
	stranded := r.workers[r.random.IntN(len(r.workers))].node
	r.net.Partition(append(names(minority...), stranded), names(r.except(minority...)...))
	r.masterAfter(old)
}

// clientFaults come on top of every other cell fault. Half of the time they last longer than the lease.
var clientFaults = []fault{
	{"kill a client", func(r *run) { r.victim().Kill() }},
	{"pause a client", func(r *run) { r.victim().Pause() }},
	{"cut a client off", func(r *run) { r.cutOff(r.victim().node) }},
	{"hold back what a client sends", func(r *run) { r.net.Mute([]string{r.victim().node}, names(r.servers()...)) }},
	{"hold back what a client is sent", func(r *run) { r.net.Mute(names(r.servers()...), []string{r.victim().node}) }},
	{"cut a follower off", func(r *run) { r.cutOff(r.followers[r.random.IntN(len(r.followers))].node) }},
}

// loneFaults come while the cell is well, so that the other clients race with the victim's lease.
var loneFaults = []fault{
	{"cut a caching client off, and nothing else", func(r *run) {
		r.cutOff(entryPoints[0].name)
		time.Sleep(workerLease / 2)
	}},
	{"cut off a caching client of the lower tier, and nothing else", func(r *run) {
		r.cutOff("tiered")
		time.Sleep(workerLease / 2)
	}},
	{"kill a holder, and nothing else", func(r *run) { r.awaitHolder().Kill() }},
}

func between(random *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(random.Int64N(int64(most-least)))
}

func shuffled[T any](random *rand.Rand, items []T) []T {
	items = slices.Clone(items)
	random.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	return items
}
