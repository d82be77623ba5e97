package namefront

import "github.com/prometheus/client_golang/prometheus"

// Collectors returns the server's metrics. A stale server is still ready, so
// they are how a monitor learns that it has lost the cell.
func (s *Server) Collectors() []prometheus.Collector {
	gauge := func(name, help string, value func() float64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "chubby_names_" + name, Help: help}, value)
	}
	return []prometheus.Collector{
		prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "chubby_names_lookups_total", Help: "Names looked up, not counting siblings.",
		}, func() float64 { return float64(s.lookups.Load()) }),
		gauge("streams", "Open Watch and Cache calls.", func() float64 { return float64(s.table.hub.size()) }),
		gauge("stale", "1 while the last known names are served, else 0.", func() (stale float64) {
			_ = s.table.read(func(names view) { // Names that are not loaded are not served.
				if names.stale {
					stale = 1
				}
			})
			return stale
		}),
	}
}
