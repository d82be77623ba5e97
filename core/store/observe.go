package store

import (
	"context"
)

// FollowsMaster reports whether the latest epoch's master is another replica, and
// has just shown a quorum that it is the raft leader.
func (s *Store) FollowsMaster(ctx context.Context) bool {
	if !s.HasLeader() || s.IsLeader() || s.server.LinearizableReadNotify(ctx) != nil {
		return false
	}
	epoch, err := s.Epoch(ctx)
	leader := s.server.Cluster().Member(s.server.Leader())
	return err == nil && leader != nil && leader.Name == epoch.GetMaster() && leader.Name != s.config.Name
}

// Space is the state of a replica's disk.
type Space struct {
	// Free is negative where it cannot be known.
	Free, Database int64
	Full           bool
}

// Space returns the bytes that are free and in use, and whether CheckDisk last found the disk full.
func (s *Store) Space() Space {
	free, err := freeBytes(s.config.Dir)
	if err != nil {
		free = -1
	}
	return Space{Free: free, Database: s.server.Backend().Size(), Full: s.diskFull.Load()}
}
