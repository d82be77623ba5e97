package core

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/store"
)

const (
	// watchEvery is how often leadership, the epoch and the disk are looked at.
	// etcd gives no notice when a leader is merely lost.
	watchEvery = 50 * time.Millisecond
	// handOverTimeout is how long one successor gets to take over.
	handOverTimeout = time.Second
	// successorTimeout is how long replicas get to show that they could.
	successorTimeout = 500 * time.Millisecond
	drainTimeout     = 100 * time.Millisecond
)

var errNotLeader = errors.New("this replica is no longer the raft leader")

// watch starts a term whenever this replica is the raft leader, and ends it when
// it is not. It returns an error if the replica must stop.
func (r *Replica) watch(ctx context.Context) error {
	ticker := time.NewTicker(watchEvery)
	defer ticker.Stop()
	var resign context.CancelCauseFunc
	var over chan struct{} // nil between terms
	defer func() {
		if over != nil {
			resign(errors.New("the replica is stopping"))
			<-over
		}
	}()
	for ownDisk := ""; ; {
		r.rounds.Add(1)
		leaderChanged := r.store.LeaderChanged()
		epoch, err := r.store.Epoch(ctx)
		if store.IsFatal(err) {
			return err
		}
		if known, _ := r.latest(); err == nil && epoch.GetNumber() != known.GetNumber() {
			r.announce(epoch)
		}
		r.others.Store(new(r.describe().GetAddresses()))
		r.watchMarks(ctx)
		ownDisk = r.watchDisk(ownDisk)
		diskFull := cmp.Or(ownDisk, r.store.CheckOtherDisks(ctx))
		t := r.term.Load()
		switch {
		case over == nil && r.store.IsLeader() && !r.stopping.Load() && r.yielding.Load() == 0 && !r.diverged(r.store.ID()):
			resign, over = r.startTerm(ctx, diskFull)
		case over != nil && !r.store.IsLeader():
			resign(errNotLeader)
		case over != nil && r.diverged(r.store.ID()):
			resign(store.ErrDiverged)
		case t != nil && epoch.GetNumber() > t.store.Epoch:
			resign(errors.New("another replica has started a later epoch"))
		case t != nil:
			t.setDiskFull(diskFull)
		}
		r.reportHealth()
		select {
		case <-ctx.Done():
			return nil
		case <-over:
			over = nil
			<-ticker.C // So that a claim that keeps failing does not spin.
		case <-leaderChanged:
		case <-ticker.C:
		}
	}
}

func (r *Replica) startTerm(ctx context.Context, diskFull string) (context.CancelCauseFunc, chan struct{}) {
	ctx, resign := context.WithCancelCause(ctx)
	over := make(chan struct{})
	go func() {
		defer close(over)
		defer resign(nil)
		var t *term
		err := r.store.Seed(ctx, r.seed)
		if err == nil {
			t, err = newTerm(ctx, resign, r)
		}
		if err != nil {
			if ctx.Err() == nil {
				r.config.Logger.Warn("could not become master", "error", err)
			}
			return
		}
		t.setDiskFull(diskFull)
		r.config.Logger.Info("became master", "epoch", t.store.Epoch)
		r.term.Store(t)
		r.announce(nil)
		t.run()
		r.term.Store(nil)
		r.config.Logger.Info("no longer master", "epoch", t.store.Epoch, "reason", context.Cause(ctx))
	}()
	return resign, over
}

// handOver passes raft leadership to a replica that answers, so that the cell need not wait for an election.
func (r *Replica) handOver(ctx context.Context) {
	if !r.store.IsLeader() || len(r.store.Members()) == 1 {
		return
	}
	replicas := r.survey(ctx, successorTimeout, true)
	slices.SortStableFunc(replicas, func(a, b *chubbyv1.ReplicaStatus) int { return cmp.Compare(b.GetAppliedIndex(), a.GetAppliedIndex()) })
	var successors []string
	for _, replica := range replicas {
		if replica.GetReachable() && replica.GetName() != r.config.Name {
			successors = append(successors, replica.GetName())
		}
	}
	r.handOverTo(ctx, successors)
}

// handOverTo ends the term, tries each successor in turn, and reports whether one took over.
func (r *Replica) handOverTo(ctx context.Context, successors []string) bool {
	r.yielding.Add(1)
	defer r.yielding.Add(-1)
	if t := r.term.Load(); t != nil {
		t.drain(drainTimeout)
	}
	for _, successor := range successors {
		attempt, cancel := context.WithTimeout(ctx, handOverTimeout)
		err := r.store.HandOver(attempt, successor)
		cancel()
		if err == nil {
			r.awaitSuccessor(ctx)
			return true
		}
		r.config.Logger.Warn("could not hand over", "to", successor, "error", err)
	}
	return false
}

// whileMaster runs a duty once in each term. The next term does not wait for it, as it might hang on a disk.
func (r *Replica) whileMaster(ctx context.Context, duty func(*term)) {
	for last := (*term)(nil); ctx.Err() == nil; {
		_, news := r.latest()
		if t := r.term.Load(); t != nil && t != last {
			last = t
			duty(t)
			continue
		}
		select {
		case <-news:
		case <-ctx.Done():
		}
	}
}

// awaitSuccessor stays until there is a new master, who may need this replica
// for its quorum, and to whom it can then point the clients that know no other.
func (r *Replica) awaitSuccessor(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, handOverTimeout)
	defer cancel()
	for {
		epoch, news := r.latest()
		if epoch.GetMaster() != r.config.Name {
			return
		}
		select {
		case <-news:
		case <-ctx.Done():
			return
		}
	}
}
