package dnsfront

import (
	"sync/atomic"

	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"
)

// countShards keeps the goroutines that answer from contending for one counter.
const countShards = 32

// replyCounts counts replies by response code. Its size keeps shards on cache lines apart.
type replyCounts [32]atomic.Int64

func (c *replyCounts) add(rcode int) { c[rcode].Add(1) }

type metrics struct {
	replies   [countShards]replyCounts
	nextShard atomic.Uint32

	forwards, forwardFailures, transfers atomic.Int64
	zones, skippedNames, skippedZones    atomic.Int64
}

func (m *metrics) nextCounts() *replyCounts { return &m.replies[m.nextShard.Add(1)%countShards] }

// replyCodes names every response code that the bridge sends.
var replyCodes = map[int]string{
	dns.RcodeSuccess: "NOERROR", dns.RcodeFormatError: "FORMERR", dns.RcodeServerFailure: "SERVFAIL",
	dns.RcodeNameError: "NXDOMAIN", dns.RcodeNotImplemented: "NOTIMP", dns.RcodeRefused: "REFUSED",
	dns.RcodeYXDomain: "YXDOMAIN", dns.RcodeNotAuth: "NOTAUTH", dns.RcodeBadVers: "BADVERS",
}

// Collectors returns the bridge's Prometheus metrics.
func (s *Server) Collectors() []prometheus.Collector {
	const prefix = "chubby_dns_"
	m := &s.metrics
	gauge := func(name, help string, value func() float64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + name, Help: help}, value)
	}
	counter := func(name, help string, labels prometheus.Labels, value func() float64) prometheus.Collector {
		return prometheus.NewCounterFunc(prometheus.CounterOpts{Name: prefix + name, Help: help, ConstLabels: labels}, value)
	}
	read := func(n *atomic.Int64) func() float64 { return func() float64 { return float64(n.Load()) } }
	collectors := []prometheus.Collector{
		gauge("stale_seconds", "How long the cell has been out of reach, or 0.", func() float64 { return s.freshness.staleFor().Seconds() }),
		gauge("instances", "Published instances.", func() float64 { return float64(s.store.Instances()) }),
		gauge("zones", "Imported zones.", read(&m.zones)),
		gauge("malformed_names", "Files and directories under names/ that are skipped.", read(&m.skippedNames)),
		gauge("malformed_zones", "Files under zones/ that are skipped.", read(&m.skippedZones)),
		counter("forwards_total", "Queries sent on to upstreams.", nil, read(&m.forwards)),
		counter("forward_failures_total", "Queries for upstreams that got SERVFAIL instead.", nil, read(&m.forwardFailures)),
		counter("transfers_total", "Zone transfers begun.", nil, read(&m.transfers)),
	}
	for rcode, name := range replyCodes {
		collectors = append(collectors, counter("replies_total", "Replies, by response code.", prometheus.Labels{"rcode": name}, func() float64 {
			var sum int64
			for i := range m.replies {
				sum += m.replies[i][rcode].Load()
			}
			return float64(sum)
		}))
	}
	return collectors
}
