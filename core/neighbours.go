package core

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"iter"
	"slices"
	"time"

	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/tlsfiles"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// pieceBytes closes a message of records.
	pieceBytes = 1 << 20
	// gatherPatience is how long a backup waits for another partition to have a master.
	gatherPatience = 10 * time.Second
)

// neighbours has the links to the masters of the other partitions. Every replica keeps them, to be ready as master.
type neighbours map[int]*link.Link

func (c *Config) dialNeighbours(source *tlsfiles.Source) neighbours {
	all := neighbours{}
	for other := range c.place().Others {
		config := link.Config{Addresses: c.Partitions[other], Token: c.PartitionSecret, Cell: c.CellName, Partition: other, Partitions: len(c.Partitions)}
		if source != nil {
			config.TLS = func() *tls.Config { return nameless(source) }
		}
		all[other], _ = link.New(config) // The addresses and the secret have been checked.
	}
	return all
}

func (all neighbours) close() {
	for _, l := range all {
		l.Close()
	}
}

// describe adds to the configured addresses where each master was last found, since members are replaced.
func (all neighbours) describe(configured [][]string) (partitions []*chubbyv1.Partition) {
	for index, addresses := range configured {
		if l := all[index]; l != nil {
			if m := l.Latest(); m != nil && !slices.Contains(addresses, m.Address) {
				addresses = append(slices.Clip(addresses), m.Address)
			}
		}
		partitions = append(partitions, &chubbyv1.Partition{Addresses: addresses})
	}
	return partitions
}

// call has send use the master of a partition, and returns an error that is fit to be shown to a client.
func (all neighbours) call(ctx context.Context, to int, patience time.Duration, send func(record.PartitionClient) error) error {
	m, err := all[to].Master(ctx, patience)
	if err != nil {
		return errors.New("it has no master that answers")
	}
	if err := send(record.NewPartitionClient(m.Connection())); err != nil {
		return errors.New(status.Convert(err).Message())
	}
	return nil
}

func (t *term) runErrand(e *rules.Errand) {
	var report *record.Report
	err := t.neighbours.call(t.ctx, e.To, 0, func(master record.PartitionClient) (err error) {
		for {
			report, err = master.Run(t.ctx, e.Errand)
			// A partition that is busy is not down, and its share of a quota must be counted.
			if shed := api.FromGRPC(err); shed == nil || shed.Kind != api.ErrOverloaded || !wait.For(t.ctx, shed.RetryAfter) {
				return err
			}
		}
	})
	t.do(func(m *rules.Master, now rules.Now) { m.Report(now, e, report, err) })
}

// wholeSnapshot returns the cell, each partition as it was at one moment during the call.
func (t *term) wholeSnapshot(ctx context.Context) (*rules.Snapshot, error) {
	s, err := t.snapshot(ctx)
	if err != nil || t.place.Whole() {
		return s, err
	}
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	for other := range t.place.Others {
		if err := t.neighbours.call(ctx, other, gatherPatience, func(master record.PartitionClient) error { return addSnapshot(ctx, master, s) }); err != nil {
			return nil, api.Errorf(api.ErrUnavailable, "a backup needs partition %d, which is unavailable: %s", other, err.Error())
		}
	}
	s.DropOrphans()
	return s, nil
}

func addSnapshot(ctx context.Context, master record.PartitionClient, into *rules.Snapshot) error {
	stream, err := master.Snapshot(ctx, &record.SnapshotRequest{})
	for err == nil {
		var piece *record.SnapshotPiece
		piece, err = stream.Recv()
		into.Version = max(into.Version, piece.GetVersion())
		for _, r := range piece.GetRecords() {
			if err := into.Add(r.GetKey(), r.GetValue()); err != nil {
				return err
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// pieces yields the records in runs that fit a message. The last may be empty.
func pieces(records iter.Seq[*record.Record]) iter.Seq[[]*record.Record] {
	return func(yield func([]*record.Record) bool) {
		var piece []*record.Record
		size := 0
		for r := range records {
			if piece, size = append(piece, r), size+len(r.GetKey())+len(r.GetValue()); size >= pieceBytes {
				if !yield(piece) {
					return
				}
				piece, size = nil, 0
			}
		}
		yield(piece)
	}
}
