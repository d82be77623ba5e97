// Package report holds the benchmark's results, and shows them as a table and a chart.
package report

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
)

// Spread is one figure from each of several rounds.
type Spread []float64

// Median returns the middle figure. There must be one.
func (s Spread) Median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[len(s)/2] + sorted[(len(s)-1)/2]) / 2
}

// Percentile returns the least figure that p percent of them do not exceed.
func (s Spread) Percentile(p int) float64 {
	return slices.Sorted(slices.Values(s))[(len(s)*p+99)/100-1]
}

// Series is what was measured of one system.
type Series struct {
	Name   string
	Values Spread
	// Tails are 99th percentiles of latency in milliseconds, if those were measured.
	Tails Spread `json:",omitempty"`
	// Costs are the servers' microseconds of processor time an operation, likewise.
	Costs Spread `json:",omitempty"`
}

// Once is a series of one figure.
func Once(value float64) Series { return Series{Values: Spread{value}} }

// Bound says on which side of its target a figure should be.
type Bound string

// The bounds.
const (
	AtLeast Bound = "≥"
	AtMost  Bound = "≤"
)

// Row is one line of the results.
type Row struct {
	// Benchmark is the command that made it.
	Benchmark  string
	Work, Unit string
	Ours       Series
	// With a Peer, Target bounds the ratio of the medians. Without, it bounds our median.
	Peer   *Series `json:",omitempty"`
	Bound  Bound   `json:",omitempty"`
	Target float64
}

// Versus returns the row with a target for our ratio to a peer. An empty bound means no target.
func (r Row) Versus(peer Series, bound Bound, target float64) Row {
	r.Peer, r.Bound, r.Target = &peer, bound, target
	return r
}

// Within returns the row with a limit on our own figure.
func (r Row) Within(limit float64) Row {
	r.Bound, r.Target = AtMost, limit
	return r
}

// judged returns the figure that the target bounds.
func (r Row) judged() float64 {
	if r.Peer == nil {
		return r.Ours.Values.Median()
	}
	return r.Ours.Values.Median() / r.Peer.Values.Median()
}

// Missed reports whether the row has a target and is on the wrong side of it.
func (r Row) Missed() bool {
	met := r.Bound == "" || r.Bound == AtLeast && r.judged() >= r.Target || r.Bound == AtMost && r.judged() <= r.Target
	return !met
}

// Load reads the rows that Save wrote. A missing file has none.
func Load(path string) ([]Row, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var rows []Row
	if err == nil {
		err = json.Unmarshal(data, &rows)
	}
	if slices.ContainsFunc(rows, func(r Row) bool { return len(r.Ours.Values) == 0 || r.Peer != nil && len(r.Peer.Values) == 0 }) {
		err = errors.New("a row has no figures")
	}
	if err != nil {
		return nil, fmt.Errorf("reading the results in %s: %w", path, err)
	}
	return rows, nil
}

// Save writes the rows, with every round's figure.
func Save(path string, rows []Row) error {
	data, err := json.MarshalIndent(rows, "", " ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o600)
}
