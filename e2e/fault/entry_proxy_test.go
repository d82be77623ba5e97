package fault

import (
	"errors"
	"slices"

	"github.com/chubby/chubby/e2e/fault/internal/history"
	"github.com/chubby/chubby/e2e/fault/internal/network"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// parents returns the addresses of the cell's two proxies, which it starts the first time.
func (c *cell) parents() []string {
	for _, node := range []string{"p1", "p2"}[len(c.parentAddresses):] {
		_, address := c.proxy(node)
		c.parentAddresses = append(c.parentAddresses, address)
	}
	return c.parentAddresses
}

func serveProxies(c *cell) []string { return c.parents() }

func serveTiers(c *cell) []string {
	_, child := c.proxy("child", c.parents()...)
	return []string{child}
}

// proxyFaults come while the cell is well. Writers race with the end of the proxy's lease, and with its clients' move.
var proxyFaults = []fault{
	{"kill a proxy", func(r *run) { r.anyProxy().Kill() }},
	{"pause a proxy", func(r *run) { r.anyProxy().Pause() }},
	{"cut a proxy off from its clients and children", func(r *run) {
		r.net.Partition(names(r.anyProxy()), []string{"proxied", "tiered", "lockless", "proxied-follower", "subscriber", network.Stranger})
	}},
	{"cut the proxies and converters off from the cell", func(r *run) { r.net.Partition([]string{network.Stranger}, names(r.allReplicas()...)) }},
}

func (r *run) anyProxy() *rig.Server { return r.proxies[r.random.IntN(len(r.proxies))] }

// awaitWrite lets a fault last until the client that needs no proxy has replaced a file that proxies cache.
func awaitWrite(r *run) {
	since, from := history.Now(), len(r.recorder.Ended())
	testenv.Eventually(r.t, func() error {
		if !slices.ContainsFunc(r.recorder.Ended()[from:], func(op history.Op) bool {
			return op.Entry == "uncached" && op.Kind == history.Write && op.Call > since && op.Outcome == history.OK
		}) {
			return errors.New("no write has succeeded")
		}
		return nil
	})
}
