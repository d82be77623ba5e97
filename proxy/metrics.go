package proxy

import (
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

type counters struct {
	hits, misses, questions, batches, forwarded, renewals, invalidations, emergencies atomic.Uint64
}

func (c *counters) count(hit bool) {
	if hit {
		c.hits.Add(1)
	} else {
		c.misses.Add(1)
	}
}

// Collectors returns the proxy's metrics.
func (p *Proxy) Collectors() []prometheus.Collector {
	counter := func(name, help string, value *atomic.Uint64) prometheus.Collector {
		return prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "chubby_proxy_" + name + "_total", Help: help}, func() float64 { return float64(value.Load()) })
	}
	gauge := func(name, help string, read func() int) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "chubby_proxy_" + name, Help: help}, func() float64 { return float64(read()) })
	}
	c := &p.counters
	return []prometheus.Collector{
		counter("hits", "Reads answered at once from the cache.", &c.hits),
		counter("misses", "Reads that had to wait.", &c.misses),
		counter("upstream_questions", "Questions that the master or a parent has answered.", &c.questions),
		counter("upstream_batches", "Calls in which those travelled.", &c.batches),
		counter("forwarded", "Calls passed on unread.", &c.forwarded),
		counter("renewals", "Renewals received from clients.", &c.renewals),
		counter("invalidations", "Invalidations and flushes acted on.", &c.invalidations),
		counter("emergencies", "Times that emergency mode was entered.", &c.emergencies),
		gauge("emergency", "1 in emergency mode, else 0.", func() int {
			if p.emergency.Load() {
				return 1
			}
			return 0
		}),
		gauge("sessions", "Sessions whose renewals this proxy answers.", p.Sessions),
		gauge("subscribers", "Sessions whose events this proxy makes.", func() int { return p.total(func(each *part) int { return len(each.changes.subscribers) }) }),
		gauge("cache_bytes", "What the cache is charged.", func() int { return p.total(func(each *part) int { return each.cache.Used() }) }),
		gauge("followers", "Follow streams of clients.", func() int { return int(p.feeds.followers.Load()) }),
		gauge("parents_down", "Parents and standbys that cannot be reached.", func() int { return p.total((*part).parentsDown) }),
	}
}

func (p *part) parentsDown() (down int) {
	if r := p.routes.Load(); r != nil {
		for _, at := range slices.Concat(r.parents, r.standbys) {
			if !at.link.Connected() {
				down++
			}
		}
	}
	return down
}
