package rules

import (
	"cmp"
	"slices"

	"github.com/chubby/chubby/core/internal/record"
)

// reservation is growth under a subtree's quota that other partitions are told of
// before it happens. Each writer reserves and then measures, so of two in
// different partitions at least one counts the other.
type reservation struct {
	quota  string
	growth usage
}

// usedOrReserved is this partition's share of a subtree, with the reservations before own, or all if that is nil.
func (m *Master) usedOrReserved(quota string, own *reservation) (used usage) {
	if n := m.nodes[quota]; n != nil {
		used = n.usage
	}
	for _, r := range m.reserved[quota] {
		if r == own {
			break
		}
		used = used.plus(r.growth)
	}
	return used
}

// usedInAll returns what counts against the quota of a directory, if that matters to the growth.
func (m *Master) usedInAll(n *node, growth usage) (used usage, err error) {
	limits := m.quotas.limits[n.path]
	growth = usage{max(0, growth.bytes), max(0, growth.nodes)}
	if m.config.Place.Whole() || !n.stat().GetDirectory() || (growth.bytes == 0 || limits.GetBytes() == 0) && (growth.nodes == 0 || limits.GetNodes() == 0) {
		return n.usage, nil
	}
	used = m.usedOrReserved(n.path, m.reserve(n.path, growth))
	for other := range m.config.Place.Others {
		report, pending := m.ask(other, &record.Errand{Kind: record.Errand_KIND_MEASURE, Subject: n.path})
		used, err = used.plus(usage{report.GetBytes(), report.GetNodes()}), cmp.Or(err, pending)
	}
	return used, err
}

// reserve starts again if the running task now needs more than at its last try.
func (m *Master) reserve(quota string, growth usage) *reservation {
	t := m.trip()
	if i := slices.IndexFunc(t.reservations, func(r *reservation) bool { return r.quota == quota }); i >= 0 {
		r := t.reservations[i]
		if growth.bytes <= r.growth.bytes && growth.nodes <= r.growth.nodes {
			return r
		}
		m.cancelReservation(r)
		t.reservations = slices.Delete(t.reservations, i, i+1)
		for other := range m.config.Place.Others {
			delete(t.errands, enquiry{record.Errand_KIND_MEASURE, other, quota, ""})
		}
	}
	r := &reservation{quota, growth}
	t.reservations, m.reserved[quota] = append(t.reservations, r), append(m.reserved[quota], r)
	return r
}

func (m *Master) cancelReservation(r *reservation) {
	if m.reserved[r.quota] = slices.DeleteFunc(m.reserved[r.quota], func(other *reservation) bool { return other == r }); len(m.reserved[r.quota]) == 0 {
		delete(m.reserved, r.quota)
	}
}

func (m *Master) endReservations(t *trip) {
	for _, r := range t.reservations {
		m.cancelReservation(r)
	}
}

// lastMeasure lets writes go on while a partition is down, with what it last said.
func (m *Master) lastMeasure(e *Errand, report *record.Report, err error) *record.Report {
	if err == nil {
		m.measured[e.enquiry()] = report
	}
	return cmp.Or(m.measured[e.enquiry()], &record.Report{})
}
