package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/core/internal/record"
)

const epochKey = "epoch"

var errDeposed = errors.New("another master has started a later epoch")

// Epoch returns the latest epoch that this member has applied, which is 0 in a
// new cell. It fails, for good, if that epoch's master stores a newer format.
func (s *Store) Epoch(ctx context.Context) (*record.Epoch, error) {
	epoch, _, err := s.readEpoch(ctx)
	return epoch, err
}

// IsFatal reports whether an error means that this replica must stop.
func IsFatal(err error) bool { return errors.Is(err, errNewerFormat) }

// readEpoch also returns the etcd revision that wrote the epoch.
func (s *Store) readEpoch(ctx context.Context) (*record.Epoch, int64, error) {
	r, err := s.local(ctx, epochKey, "")
	if err != nil || len(r.GetKvs()) == 0 {
		return &record.Epoch{}, 0, err
	}
	epoch, err := decodeEpoch(r.GetKvs()[0].GetValue())
	return epoch, r.GetKvs()[0].GetModRevision(), err
}

func decodeEpoch(value []byte) (*record.Epoch, error) {
	epoch := &record.Epoch{}
	if err := proto.Unmarshal(value, epoch); err != nil {
		return nil, fmt.Errorf("the stored epoch is damaged: %w", err)
	}
	if epoch.GetFormat() > Format {
		return nil, newerFormat(int(epoch.GetFormat()))
	}
	return epoch, nil
}

// Term is one replica's time as master. Its methods may run beside each other,
// but each, except Confirm, only once at a time.
type Term struct {
	store *Store
	// Epoch is the term's number.
	Epoch uint64
	// claimedAt is the etcd revision that wrote the epoch.
	claimedAt int64
	journal   journal
	garbage   garbage
}

// Claim makes this replica master by committing a new epoch. From then on no
// transaction of an earlier term can commit, even one that is already under way.
func (s *Store) Claim(ctx context.Context) (*Term, error) {
	// A new leader may not have applied the last epoch yet.
	if err := s.server.LinearizableReadNotify(ctx); err != nil {
		return nil, err
	}
	last, lastAt, err := s.readEpoch(ctx)
	if err != nil {
		return nil, err
	}
	if marks, err := s.Marks(ctx); err != nil || marks.Diverged[s.ID()] {
		return nil, cmp.Or(err, ErrDiverged)
	}
	number := last.GetNumber() + 1
	if number == 1 && s.restored {
		number = uint64(time.Now().UnixMilli()) // Above those of the cell that was lost, whose clients may still be about.
	}
	epoch := &record.Epoch{Number: number, Master: s.config.Name, Address: s.config.Advertise, Format: Format}
	value, err := proto.Marshal(epoch)
	if err != nil {
		return nil, err
	}
	revision, err := s.transact(ctx, lastAt, []*pb.RequestOp{put(epochKey, value), remove(questionPrefix, endOf(questionPrefix))})
	if err != nil {
		return nil, err
	}
	return &Term{store: s, Epoch: epoch.GetNumber(), claimedAt: revision, garbage: garbage{due: make(chan int64, 1)}}, nil
}

// transact applies ops if the epoch is still the one written at epochAt. A
// follower forwards proposals, so a deposed master could commit without this.
func (s *Store) transact(ctx context.Context, epochAt int64, ops []*pb.RequestOp) (revision int64, err error) {
	r, err := s.server.Txn(ctx, &pb.TxnRequest{Compare: writtenAt(epochKey, epochAt), Success: ops})
	if err != nil {
		return 0, err
	}
	if !r.GetSucceeded() {
		return 0, errDeposed
	}
	return r.GetHeader().GetRevision(), nil
}

// Confirm succeeds only if the term was still current at some moment during the call.
func (t *Term) Confirm(ctx context.Context) error {
	if err := t.store.server.LinearizableReadNotify(ctx); err != nil {
		return err
	}
	_, at, err := t.store.readEpoch(ctx)
	if err == nil && at != t.claimedAt {
		return errDeposed
	}
	return err
}

// writtenAt is the one kind of condition that Salvage can replay.
func writtenAt(key string, revision int64) []*pb.Compare {
	return []*pb.Compare{{Key: []byte(key), Target: pb.Compare_MOD, Result: pb.Compare_EQUAL, TargetUnion: &pb.Compare_ModRevision{ModRevision: revision}}}
}

func put(key string, value []byte) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: []byte(key), Value: value}}}
}

// remove deletes the keys from first up to end, or first alone if end is "".
func remove(first, end string) *pb.RequestOp {
	r := &pb.DeleteRangeRequest{Key: []byte(first)}
	if end != "" {
		r.RangeEnd = []byte(end)
	}
	return &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: r}}
}
