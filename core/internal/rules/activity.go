package rules

import (
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/tally"
	"github.com/chubby/chubby/internal/question"
)

const (
	maxListedRates = 100
	renewalName    = "KeepAlive"
)

var (
	// lately is what an operator watches live, and tenMinutes the period of the table in §4.1.
	lately     = tally.Period{Width: 5 * time.Second, Buckets: 2}
	tenMinutes = tally.Period{Width: time.Minute, Buckets: 10}
)

// observed is what the master keeps only so that it can be watched. None of it is stored.
type observed struct {
	totals                              Totals
	callMix, calls, callers, busyPlaces tally.Window
	stored                              storedCounts
	inUse                               *chubbyv1.InUse
	inUseUntil                          time.Duration
	servers                             map[serverKey]announcement
}

func (m *Master) noteCall(c *Call, request proto.Message, changes bool) {
	name := strings.TrimSuffix(string(c.name), "Request")
	if _, try := request.(Try); try {
		name = "TryAcquire"
	}
	count := tally.Count{Calls: 1}
	if changes {
		count.Changes = 1
	}
	m.noteCalls(name, c.who.principal, count)
	m.notePlace(m.placeOf(c, request), count)
	together, _ := request.(*chubbyv1.ReadRequest)
	if questions := together.GetQuestions(); len(questions) > 0 && question.CheckCount(together) == nil {
		for _, q := range questions {
			if path, err := question.Path(q); err == nil {
				m.notePlace(path, count)
			}
		}
	}
}

func (m *Master) notePlace(path string, count tally.Count) {
	if path != "" && m.nodes[path] == nil {
		path, _ = m.canonical(path) // A bad path gives "", and so takes no memory.
	}
	if path != "" {
		m.busyPlaces.Add(lately, m.now.Mono, path, count)
	}
}

func (m *Master) noteRenewals(principal string, n int) {
	if principal != "" && n > 0 {
		m.totals.Renewals += uint64(n)
		m.noteCalls(renewalName, principal, tally.Count{Calls: uint64(n)})
	}
}

func (m *Master) noteCalls(name, principal string, count tally.Count) {
	m.callMix.Add(tenMinutes, m.now.Mono, name, count)
	m.calls.Add(lately, m.now.Mono, name, count)
	m.callers.Add(lately, m.now.Mono, principal, count)
}

// placeOf returns the path that a request is about, or "". A Commit of several nodes is about their directory.
func (m *Master) placeOf(c *Call, request proto.Message) (path string) {
	if c.light != nil {
		return c.light.GetPath()
	}
	if r, ok := request.(interface{ GetHandle() string }); ok && c.session != nil {
		if h := c.session.handles[r.GetHandle()]; h != nil {
			return h.GetPath()
		}
	}
	several := false
	switch r := request.(type) {
	case *chubbyv1.CommitRequest:
		if operations := r.GetOperations(); len(operations) > 0 {
			path, several = operations[0].GetPath(), len(operations) > 1
		} else if conditions := r.GetConditions(); len(conditions) > 0 {
			path, several = conditions[0].GetPath(), len(conditions) > 1
		}
	case *chubbyv1.OpenRequest:
		path = r.GetPath()
	case target:
		path = r.GetPath()
	}
	if several && strings.Contains(path, "/") {
		return parentOf(path)
	}
	return path
}

func (m *Master) getActivity(c *Call) (*chubbyv1.GetActivityResponse, error) {
	if err := m.permitAdmin(c); err != nil {
		return nil, err
	}
	return &chubbyv1.GetActivityResponse{
		Calls:      m.rates(&m.calls, lately),
		Principals: m.rates(&m.callers, lately),
		Paths:      m.rates(&m.busyPlaces, lately),
	}, nil
}

func (m *Master) rates(w *tally.Window, p tally.Period) (rates []*chubbyv1.Rate) {
	busiest, span := w.Busiest(p, m.now.Mono, maxListedRates)
	seconds := max(span, time.Second).Seconds() // A new master's first call is not a thousand a second.
	for _, entry := range busiest {
		rates = append(rates, &chubbyv1.Rate{
			Name: entry.Name, CallsPerSecond: float64(entry.Calls) / seconds, ChangesPerSecond: float64(entry.Changes) / seconds,
		})
	}
	return rates
}
