package link

import (
	"slices"
	"time"
)

// proxyWait is how long the master's answer waits for that of what may be a proxy.
const proxyWait = 300 * time.Millisecond

// choice picks a server from a search's answers. A client that is given both
// proxies and replicas uses a proxy, and the cell only when there is none.
type choice struct {
	link *Link
	// undecided are the configured addresses that may yet answer as a proxy.
	undecided map[string]bool
	best      answer
	patience  <-chan time.Time
}

func newChoice(l *Link) *choice {
	c := &choice{link: l, undecided: map[string]bool{}}
	for _, address := range l.config.Addresses {
		if !l.replicas[address] && !slices.Contains(l.learned, address) {
			c.undecided[address] = true
		}
	}
	return c
}

func (c *choice) note(a answer) {
	address, proxy := a.endpoint.authority, a.reply.GetProxy() != 0
	if a.reply != nil && slices.Contains(c.link.config.Addresses, address) {
		c.link.replicas[address] = !proxy
	}
	if !proxy {
		delete(c.undecided, address)
		for _, replica := range a.reply.GetAddresses() {
			delete(c.undecided, replica)
		}
	}
	if a.conn != nil {
		c.discard()
		c.best, c.patience = a, time.After(proxyWait)
	}
}

func (c *choice) made() bool {
	return c.best.conn != nil && (c.best.reply.GetProxy() != 0 || len(c.undecided) == 0)
}

func (c *choice) discard() {
	if c.best.conn != nil {
		closeConn(c.best.conn)
	}
}
