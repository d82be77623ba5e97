package main

import (
	"log/slog"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	dto "github.com/prometheus/client_model/go"

	"github.com/chubby/chubby/internal/tlsfiles"
	"github.com/chubby/chubby/internal/version"
)

// collectors returns the metrics that every role has.
func (p *process) collectors() []prometheus.Collector {
	all := []prometheus.Collector{
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		collectors.NewBuildInfoCollector(),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "chubby_build_info", Help: "Always 1. Its labels have the process's role and version.",
			ConstLabels: prometheus.Labels{"role": p.role, "version": version.String()},
		}, func() float64 { return 1 }),
	}
	for use, source := range p.certificates {
		all = append(all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "chubby_certificate_expiry_timestamp_seconds", Help: "When a certificate expires, in Unix time.", ConstLabels: prometheus.Labels{"use": use},
		}, func() float64 {
			expiry, _ := source.Expiry()
			return float64(expiry.Unix())
		}))
	}
	return all
}

// watchCertificate publishes the expiry of the certificate in files, if they
// have one. A fault in them is left to whatever uses them to report.
func (p *process) watchCertificate(use string, files tlsfiles.Files) {
	if files.Cert == "" {
		return
	}
	if source, err := tlsfiles.Open(tlsfiles.Files{Cert: files.Cert, Key: files.Key}, slog.New(slog.DiscardHandler)); err == nil {
		p.certificates[use] = source
	}
}

// collectorsOf returns a server's metrics, if it has any.
func collectorsOf(s server) []prometheus.Collector {
	if source, ok := s.(interface{ Collectors() []prometheus.Collector }); ok {
		return source.Collectors()
	}
	return nil
}

// storeMetrics are etcd's own figures for a replica's disk and its links to the
// others. The rest that etcd registers are about parts that Chubby does not use.
func storeMetrics() ([]*dto.MetricFamily, error) {
	families, err := prometheus.DefaultGatherer.Gather()
	return slices.DeleteFunc(families, func(family *dto.MetricFamily) bool {
		return !slices.ContainsFunc([]string{"etcd_disk_", "etcd_network_peer_", "etcd_server_proposals_"}, func(prefix string) bool {
			return strings.HasPrefix(family.GetName(), prefix)
		})
	}), err
}

func oneIf(on bool) float64 {
	if on {
		return 1
	}
	return 0
}
