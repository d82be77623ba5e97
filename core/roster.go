package core

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/store"
)

const (
	// maxVoters may be passed by one, for the moment in which a member is replaced.
	maxVoters = 5
	// A roll call waits rollPatience for the members that answer on their ports within rollSurvey, and rollGrace for the others.
	rollSurvey   = 2 * time.Second
	rollPatience = 5 * time.Second
	rollGrace    = 300 * time.Millisecond
)

// roster is the members, as a roll call found them. It has the rules for changing them.
type roster struct {
	members []store.Member
	store.Marks
	// answers has the members that are current.
	answers   store.Answers
	reachable map[string]bool
}

func (r *Replica) reachable(ctx context.Context) map[string]bool {
	reachable := map[string]bool{}
	for _, status := range r.survey(ctx, rollSurvey, false) {
		reachable[status.GetName()] = status.GetReachable()
	}
	return reachable
}

func (r *Replica) callRoll(ctx context.Context) (o roster, err error) {
	o.reachable = r.reachable(ctx)
	var asked time.Time
	o.answers, err = r.store.Ask(ctx, store.Roll, 0, func(answers store.Answers) bool {
		if asked.IsZero() {
			asked = time.Now()
		}
		o.members = r.store.Members()
		return !slices.ContainsFunc(o.members, func(m store.Member) bool {
			waited := time.Since(asked)
			return answers[m.ID] == nil && m.Address != "" && (waited < rollGrace || o.reachable[m.Name] && waited < rollPatience)
		})
	})
	if err == nil {
		o.Marks, err = r.store.Marks(ctx)
	}
	return o, err
}

func (o roster) current(m store.Member) bool { return o.answers[m.ID] != nil }

func (o roster) find(wanted func(store.Member) bool) (store.Member, bool) {
	if i := slices.IndexFunc(o.members, wanted); i >= 0 {
		return o.members[i], true
	}
	return store.Member{}, false
}

func (o roster) member(id store.ID) (store.Member, bool) {
	return o.find(func(m store.Member) bool { return m.ID == id })
}

func (o roster) learner() (store.Member, bool) {
	return o.find(func(m store.Member) bool { return m.Learner })
}

// replacement returns the two members of a replacement that is not finished.
func (o roster) replacement() (old, successor store.Member, ok bool) {
	for _, successor := range o.members {
		if old, ok := o.member(o.Replaces[successor.ID]); ok {
			return old, successor, true
		}
	}
	return old, successor, false
}

func (o roster) voters() []store.Member {
	return slices.DeleteFunc(slices.Clone(o.members), func(m store.Member) bool { return m.Learner })
}

// successors names those but one that could be master.
func (o roster) successors(except store.ID) (names []string) {
	for _, m := range o.voters() {
		if m.ID != except && o.current(m) && !o.Diverged[m.ID] {
			names = append(names, m.Name)
		}
	}
	return names
}

func (o roster) mayRemove(m store.Member) error {
	if m.Learner {
		return nil
	}
	var down []string
	left := 0
	for _, other := range o.voters() {
		if other.ID == m.ID {
			continue
		}
		if left++; !o.current(other) {
			down = append(down, other.Name)
		}
	}
	switch up := left - len(down); {
	case left == 0:
		return api.Errorf(api.ErrConditionFailed, "%q is the cell's only voter, and cannot be removed", m.Name)
	case up <= left/2:
		return api.Errorf(api.ErrConditionFailed, "removing %q would lose the quorum: only %d of the %d other voters are up (not %s)", m.Name, up, left, strings.Join(down, ", "))
	case len(o.successors(m.ID)) == 0:
		return api.Errorf(api.ErrConditionFailed, "without %q no replica could be master: the others that are up have diverged", m.Name)
	}
	return nil
}

// mayAdd judges a new member, which is to take the place of old unless that is the zero Member.
func (o roster) mayAdd(added, old store.Member) error {
	if learner, ok := o.learner(); ok {
		return api.Errorf(api.ErrBusy, "%q is still a learner, and members change one at a time; wait for it, or remove it", learner.Name)
	}
	if old, successor, ok := o.replacement(); ok {
		return api.Errorf(api.ErrBusy, "%q is still taking the place of %q, and members change one at a time", successor.Name, old.Name)
	}
	if other, ok := o.find(func(m store.Member) bool { return m.ID != old.ID && clash(m, added) }); ok {
		return api.Errorf(api.ErrExists, "the member %s=%s already has that name or address", other.Name, other.PeerAddress)
	}
	if old.ID == 0 && len(o.members) >= maxVoters {
		return api.Errorf(api.ErrOverLimit, "a cell has at most %d members; replace one instead", maxVoters)
	}
	return nil
}

func clash(a, b store.Member) bool {
	return a.Name == b.Name || strings.EqualFold(a.PeerAddress, b.PeerAddress)
}

func (o roster) describe(master store.ID) []*chubbyv1.Member {
	var all []*chubbyv1.Member
	old, successor, _ := o.replacement()
	for _, m := range o.members {
		answer := o.answers[m.ID]
		member := &chubbyv1.Member{
			Id: uint64(m.ID), Name: m.Name, PeerAddress: m.PeerAddress, Address: m.Address,
			Master: m.ID == master, Learner: m.Learner, Reachable: o.reachable[m.Name], Current: o.current(m), Diverged: o.Diverged[m.ID],
			Version: answer.GetVersion(), DatabaseBytes: uint64(answer.GetDatabaseBytes()), DatabaseUsedBytes: uint64(answer.GetDatabaseUsedBytes()),
		}
		if m.ID == old.ID {
			member.ReplacedBy = successor.Name
		}
		all = append(all, member)
	}
	return all
}
