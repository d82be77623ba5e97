package main

import (
	"strconv"

	"github.com/dustin/go-humanize"

	"github.com/chubby/chubby/api/chubbyv1"
)

type partitionStatus struct {
	// Unavailable says why the partition has not answered, and the rest is then empty.
	Unavailable string          `json:"unavailable,omitempty"`
	Master      string          `json:"master"`
	Epoch       uint64          `json:"epoch"`
	Sessions    uint64          `json:"sessions"`
	Nodes       uint64          `json:"nodes"`
	StoredBytes uint64          `json:"stored_bytes"`
	Replicas    []replicaStatus `json:"replicas"`
}

func newPartitionStatuses(whole *chubbyv1.StatusResponse) (all []partitionStatus) {
	for _, r := range whole.GetPartitions() {
		s := newCellStatus(r)
		all = append(all, partitionStatus{r.GetUnavailable(), s.Master, s.Epoch, s.Sessions, s.Nodes, s.StoredBytes, s.Replicas})
	}
	return all
}

func (s cellStatus) partitionRows() [][]string {
	if s.Partitions == nil {
		return nil
	}
	rows := [][]string{{"PARTITION", "MASTER", "EPOCH", "SESSIONS", "NODES", "STORED"}}
	for index, p := range s.Partitions {
		row := []string{strconv.Itoa(index), p.Master, decimal(p.Epoch), decimal(p.Sessions), decimal(p.Nodes), humanize.IBytes(p.StoredBytes)}
		if p.Unavailable != "" {
			row = []string{row[0], "-", "-", "-", "-", "unavailable: " + p.Unavailable}
		}
		rows = append(rows, row)
	}
	return rows
}
