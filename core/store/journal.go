package store

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/core/internal/record"
)

// A commit puts one etcd key: its whole batch, under journalPrefix. When a batch
// grows old it is deleted, and those of its records that nothing has replaced
// move to keys of their own under statePrefix. So a commit costs etcd one put
// however many calls share it, a busy record is never written twice, and the
// next master finds the recent changes in order, for subscribers to resume from.
const (
	dataFirst     = "data/"
	journalPrefix = "data/journal/"
	statePrefix   = "data/state/"
	dataEnd       = "data0"
)

// The journal is cut back to these sizes when it has passed one by a sixty-fourth.
const (
	journalBatches = 8192
	journalRecords = 32768
	journalBytes   = 8 << 20
)

type journal struct {
	batches []journalBatch
	next    uint64
	records int
	bytes   int
	// latest is each key's last record in the journal.
	latest map[string]*record.Record
}

type journalBatch struct {
	index   uint64
	records []*record.Record
	bytes   int
}

func journalKey(index uint64) string { return fmt.Sprintf("%s%016x", journalPrefix, index) }

func (j *journal) add(b journalBatch) {
	j.batches = append(j.batches, b)
	j.next = b.index + 1
	j.records += len(b.records)
	j.bytes += b.bytes
	for _, r := range b.records {
		j.latest[r.GetKey()] = r
	}
}

// over reports whether the journal is past any of its sizes by more than the given sixty-fourths.
func (j *journal) over(slack int) bool {
	return len(j.batches) > 1 &&
		(len(j.batches) > journalBatches*(64+slack)/64 || j.records > journalRecords*(64+slack)/64 || j.bytes > journalBytes*(64+slack)/64)
}

// checkpoint returns the operations that retire the oldest batches, if that is
// due. When space is tight it retires all but the last.
func (j *journal) checkpoint(tight bool) (ops []*pb.RequestOp) {
	due := func(slack int) bool { return j.over(slack) || tight && len(j.batches) > 1 }
	if !due(1) {
		return nil
	}
	first := j.batches[0].index
	for due(0) {
		b := j.batches[0]
		j.batches[0], j.batches = journalBatch{}, j.batches[1:]
		j.records -= len(b.records)
		j.bytes -= b.bytes
		for _, r := range b.records {
			if j.latest[r.GetKey()] != r {
				continue
			}
			delete(j.latest, r.GetKey())
			if r.GetDeleted() {
				ops = append(ops, remove(statePrefix+r.GetKey(), ""))
			} else {
				ops = append(ops, put(statePrefix+r.GetKey(), r.GetValue()))
			}
		}
	}
	return append(ops, remove(journalKey(first), journalKey(j.batches[0].index)))
}

// Load returns the value of every record, and the latest records in the order
// in which they were written. It must come before the term's first Commit.
func (t *Term) Load(ctx context.Context) (values map[string][]byte, recent []*record.Record, err error) {
	r, err := t.store.local(ctx, dataFirst, dataEnd)
	if err != nil {
		return nil, nil, err
	}
	return t.journal.load(r.GetKvs())
}

// load takes the keys from dataFirst up to dataEnd, in order.
func (j *journal) load(kvs []*mvccpb.KeyValue) (values map[string][]byte, recent []*record.Record, err error) {
	*j = journal{latest: map[string]*record.Record{}}
	values = make(map[string][]byte, len(kvs))
	for _, kv := range kvs {
		name := string(kv.GetKey())
		if key, ok := strings.CutPrefix(name, statePrefix); ok {
			values[key] = kv.GetValue()
			continue
		}
		index, err := strconv.ParseUint(strings.TrimPrefix(name, journalPrefix), 16, 64)
		batch := &record.Batch{}
		if err == nil {
			err = proto.Unmarshal(kv.GetValue(), batch)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("the stored batch %q is damaged: %w", name, err)
		}
		j.add(journalBatch{index, batch.GetRecords(), len(kv.GetValue())})
		recent = append(recent, batch.GetRecords()...)
	}
	for key, r := range j.latest {
		if values[key] = r.GetValue(); r.GetDeleted() {
			delete(values, key)
		}
	}
	return values, recent, nil
}

// Commit makes records durable on a majority, atomically, if the term is still
// current. After an error the outcome is unknown and the term must end.
func (t *Term) Commit(ctx context.Context, records []*record.Record) error {
	value, err := proto.Marshal(&record.Batch{Records: records})
	if err != nil {
		return err
	}
	index := t.journal.next
	t.journal.add(journalBatch{index, records, len(value)})
	// On a full disk, what is deleted must give its space back now, and not when it grows old.
	tight := t.store.tight.Load()
	ops := append(t.journal.checkpoint(tight), put(journalKey(index), value))
	for _, r := range records {
		if tight && r.GetDeleted() {
			ops = append(ops, remove(statePrefix+r.GetKey(), ""))
		}
	}
	revision, err := t.store.transact(ctx, t.claimedAt, ops)
	if err == nil {
		t.garbage.add(len(value), revision, tight)
	}
	return err
}
