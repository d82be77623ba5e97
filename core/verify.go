package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// firstVerify is how soon a new master compares, so that frequent fail-overs cannot put it off for ever.
	firstVerify = 5 * time.Minute
	// A replica gets workPatience to hash or copy its database, and a second more for each slowestRate bytes.
	workPatience = 30 * time.Second
	slowestRate  = 4 << 20
	// A database is defragmented when half of it is free, and that is this much or more.
	minFreeBytes = 32 << 20
)

// watchMarks keeps the copy of the marks, and says when this replica's own changes.
func (r *Replica) watchMarks(ctx context.Context) {
	marks, err := r.store.Marks(ctx)
	if err != nil {
		return
	}
	if self := r.store.ID(); marks.Diverged[self] && !r.diverged(self) {
		r.config.Logger.Error("this replica will not be master", "reason", store.ErrDiverged)
	}
	r.marks.Store(&marks)
}

func (r *Replica) diverged(id store.ID) bool {
	marks := r.marks.Load()
	return marks != nil && marks.Diverged[id]
}

// await asks members to do long work, and waits for those that the roll call found.
func (r *Replica) await(ctx context.Context, o roster, topic store.Topic, only store.ID) (store.Answers, error) {
	patience := workPatience
	for _, answer := range o.answers {
		patience = max(patience, workPatience+time.Duration(answer.GetDatabaseBytes()/slowestRate)*time.Second)
	}
	var asked time.Time
	return r.store.Ask(ctx, topic, only, func(answers store.Answers) bool {
		if asked.IsZero() {
			asked = time.Now()
		}
		return time.Since(asked) > patience || !slices.ContainsFunc(o.members, func(m store.Member) bool {
			return (only == 0 || m.ID == only) && o.current(m) && answers[m.ID] == nil
		})
	})
}

// judge gives a verdict on each member, in their order. Only a majority of all the voters is believed.
func judge(members []store.Member, answers store.Answers) []*chubbyv1.Checksum {
	gave := func(m store.Member) bool { return answers[m.ID] != nil && answers[m.ID].GetFailure() == "" }
	votes, voters := map[uint64]int{}, 0
	for _, m := range members {
		if m.Learner {
			continue
		}
		if voters++; gave(m) {
			votes[answers[m.ID].GetChecksum()]++
		}
	}
	decided := false
	for _, n := range votes {
		decided = decided || n > voters/2
	}
	verdicts := make([]*chubbyv1.Checksum, len(members))
	for i, m := range members {
		v := &chubbyv1.Checksum{Member: m.Name, Checksum: answers[m.ID].GetChecksum()}
		switch verdicts[i] = v; {
		case !gave(m):
		case !decided:
			v.Verdict = chubbyv1.Checksum_VERDICT_UNDECIDED
		case votes[v.GetChecksum()] > voters/2:
			v.Verdict = chubbyv1.Checksum_VERDICT_AGREES
		default:
			v.Verdict = chubbyv1.Checksum_VERDICT_DIVERGED
		}
	}
	return verdicts
}

// verify compares the replicas' checksums (§5). A replica that agrees again loses
// its mark, so that a majority is always left that may be master.
func (r *Replica) verify(ctx context.Context, by rules.AuditEntry) ([]*chubbyv1.Checksum, error) {
	o, err := r.callRoll(ctx)
	if err != nil {
		return nil, err
	}
	answers, err := r.await(ctx, o, store.Checksum, 0)
	if err != nil {
		return nil, err
	}
	verdicts, marks, decided := judge(o.members, answers), map[store.ID]bool{}, false
	for i, m := range o.members {
		switch verdicts[i].GetVerdict() {
		case chubbyv1.Checksum_VERDICT_DIVERGED:
			r.config.Logger.Error("a replica's data differs from the majority's; replace it", "replica", m.Name)
			if !o.Diverged[m.ID] {
				marks[m.ID] = true
				r.report(by, "member_diverged", m.Name, "")
			}
		case chubbyv1.Checksum_VERDICT_AGREES:
			if decided = true; o.Diverged[m.ID] {
				marks[m.ID] = false
			}
		default:
			if failure := answers[m.ID].GetFailure(); failure != "" {
				r.config.Logger.Warn("a replica could not hash its data", "replica", m.Name, "error", failure)
			}
		}
	}
	if !decided {
		r.config.Logger.Error("no checksum of the replicas' data has a majority; run 'chubbyctl verify'")
		return verdicts, nil
	}
	if len(marks) > 0 {
		// Marking itself ends the master's term, and the caller must still hear.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changeTimeout)
		defer cancel()
		if err := r.store.SetDiverged(ctx, marks); err != nil {
			return nil, err
		}
	}
	r.upkeep.verified.Store(time.Now().Unix())
	return verdicts, nil
}

var errUnsound = errors.New("its checksum is not that of most voters; see 'chubbyctl verify'")

// vet keeps a learner, which may be a copy of a damaged master, from making the damage the majority.
func (r *Replica) vet(ctx context.Context, learner store.Member) error {
	verdicts, err := r.verify(ctx, rules.AuditEntry{})
	if err == nil {
		err = sound(learner.Name, verdicts)
	}
	if err != nil {
		return fmt.Errorf("learner %q gets no vote yet: %w", learner.Name, err)
	}
	return nil
}

// sound requires the learner to agree with more than half of the others that gave a checksum.
func sound(learner string, verdicts []*chubbyv1.Checksum) error {
	given := slices.DeleteFunc(slices.Clone(verdicts), func(c *chubbyv1.Checksum) bool { return c.GetVerdict() == chubbyv1.Checksum_VERDICT_UNSPECIFIED })
	own := slices.IndexFunc(given, func(c *chubbyv1.Checksum) bool { return c.GetMember() == learner })
	if own < 0 {
		return errors.New("it gave no checksum")
	}
	agreeing := 0
	for i, c := range given {
		if i != own && c.GetChecksum() == given[own].GetChecksum() {
			agreeing++
		}
	}
	if agreeing <= (len(given)-1)/2 {
		return errUnsound
	}
	return nil
}

func (r *Replica) verifyOnSchedule(t *term) {
	interval := r.config.VerifyEvery
	for pause := min(interval, firstVerify); interval > 0 && wait.For(t.ctx, pause); pause = interval {
		_, err := r.verify(t.ctx, rules.AuditEntry{})
		if err == nil {
			err = r.defragment(t.ctx)
		}
		if err != nil && t.ctx.Err() == nil {
			r.config.Logger.Warn("the replicas' scheduled check failed", "error", err)
		}
	}
}

// defragment has each follower that needs it shrink its database, one at a time.
// That stops the follower, so it waits until every member is current and one can be spared.
func (r *Replica) defragment(ctx context.Context) (failures error) {
	for tried := map[store.ID]bool{r.store.ID(): true}; ; {
		o, err := r.callRoll(ctx)
		if err != nil {
			return errors.Join(failures, err)
		}
		m, ok := o.toDefragment(tried)
		if !ok {
			return failures
		}
		tried[m.ID] = true
		answers, err := r.await(ctx, o, store.Defragment, m.ID)
		switch answer := answers[m.ID]; {
		case err != nil:
			return errors.Join(failures, err)
		case answer == nil || answer.GetFailure() != "":
			failures = errors.Join(failures, fmt.Errorf("replica %q was not defragmented: %s", m.Name, cmp.Or(answer.GetFailure(), "it did not answer")))
		default:
			r.config.Logger.Info("defragmented", "replica", m.Name, "bytes_before", o.answers[m.ID].GetDatabaseBytes(), "bytes", answer.GetDatabaseBytes())
		}
	}
}

func (o roster) toDefragment(tried map[store.ID]bool) (store.Member, bool) {
	if _, behind := o.find(func(m store.Member) bool { return !o.current(m) }); behind || len(o.voters()) < 3 {
		return store.Member{}, false
	}
	return o.find(func(m store.Member) bool {
		size, used := o.answers[m.ID].GetDatabaseBytes(), o.answers[m.ID].GetDatabaseUsedBytes()
		return !tried[m.ID] && size-used >= max(minFreeBytes, used)
	})
}
