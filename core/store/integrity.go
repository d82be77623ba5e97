package store

import (
	"context"
	"fmt"

	"github.com/cespare/xxhash/v2"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
)

// hashPage keys are read at a time, which is 32 MiB of the largest files.
const hashPage = 128

// Hash returns a hash of all that this member stores, and the revision it was
// taken at. Members at one revision have one hash.
func (s *Store) Hash(ctx context.Context) (hash uint64, revision int64, err error) {
	return s.hash(ctx, 0, 0) // In one page, since nothing holds compaction off.
}

// hash reads page keys at a time, or with 0 all. Revision 0 is the latest.
func (s *Store) hash(ctx context.Context, revision, page int64) (uint64, int64, error) {
	digest := xxhash.New()
	for from := []byte{0}; ; {
		var r *mvcc.RangeResult
		if err := s.read(func() (err error) {
			r, err = s.server.KV().Range(ctx, from, []byte{}, mvcc.RangeOptions{Rev: revision, Limit: page})
			return err
		}); err != nil {
			return 0, 0, err
		}
		if revision == 0 {
			revision = r.Rev
		}
		for _, kv := range r.KVs {
			_, _ = fmt.Fprintf(digest, "%d:%s%d:%d:", len(kv.GetKey()), kv.GetKey(), kv.GetModRevision(), len(kv.GetValue()))
			_, _ = digest.Write(kv.GetValue())
		}
		if page == 0 || int64(len(r.KVs)) < page {
			return digest.Sum64(), revision, nil
		}
		next := append(r.KVs[page-1].GetKey(), 0)
		if string(next) <= string(from) { // The key itself is damaged, and the hash has it.
			return digest.Sum64(), revision, nil
		}
		from = next
	}
}

// defragment copies the database, which answers nothing meanwhile.
func (s *Store) defragment() error {
	if s.IsLeader() {
		return fmt.Errorf("replica %q has become the leader", s.config.Name)
	}
	need := s.server.Backend().SizeInUse() + dataReserve + recoveryMargin
	if free, err := freeBytes(s.config.Dir); err == nil && free < need {
		return fmt.Errorf("a copy of the database needs %d MiB free, and the disk has %d", need>>20, free>>20)
	}
	return s.read(s.server.Defragment)
}
