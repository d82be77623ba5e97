package core

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/hostport"
	"github.com/chubby/chubby/internal/wait"
)

const (
	changeTimeout = 30 * time.Second
	finishTimeout = 10 * time.Second
	// An unfinished change is looked at this often, less and less while it makes no progress.
	firstLook = 100 * time.Millisecond
	lastLook  = 3 * time.Second
	// vetAgain spares the replicas from hashing all the time for a learner that differs.
	vetAgain = time.Minute
)

var (
	errHandedOver = api.Errorf(api.ErrNotMaster, "this replica has handed over")
	errUnvetted   = errors.New("the learner's checksum has not been compared")
)

// change is one change of members, by the master.
type change struct {
	*Replica
	roster
	// by is who asked for it, or nobody if the master acts by itself.
	by rules.AuditEntry
}

// changeMembers runs work with a fresh roster, and no other change beside it.
func (r *Replica) changeMembers(ctx context.Context, by rules.AuditEntry, work func(context.Context, *change) error) error {
	r.changing.Lock()
	defer r.changing.Unlock()
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	o, err := r.callRoll(ctx)
	if err != nil {
		return err
	}
	return work(ctx, &change{r, o, by})
}

func (r *Replica) report(by rules.AuditEntry, action, subject, detail string) {
	by.Action, by.Subject, by.Detail = action, subject, detail
	r.audit.add(by)
}

// votes reports whether this replica has a vote.
func (r *Replica) votes() bool {
	return slices.ContainsFunc(r.store.Members(), func(m store.Member) bool { return m.ID == r.store.ID() && !m.Learner })
}

func checkNewMember(m store.Member) error {
	if err := (Member{m.Name, m.PeerAddress}).check(); err != nil {
		return err
	}
	complete, err := hostport.Complete(m.PeerAddress, 0)
	if ip, _ := netip.ParseAddrPort(complete); err != nil || complete != m.PeerAddress || ip.Addr().IsUnspecified() {
		return api.Errorf(api.ErrInvalid, "%.100q is not an address that the other replicas can dial", m.PeerAddress)
	}
	return nil
}

// add makes a learner, which takes the place of replaces unless that is 0.
func (c *change) add(ctx context.Context, added store.Member, replaces store.ID) error {
	if _, done := c.member(added.ID); done || c.store.Removed(added.ID) {
		return nil
	}
	old, replacing := c.member(replaces)
	if replaces != 0 && !replacing && !c.store.Removed(replaces) {
		return api.Errorf(api.ErrNotFound, "the cell has no member %v", replaces)
	}
	if !c.store.HasPeerPort() {
		return api.Errorf(api.ErrConditionFailed, "replica %q has TLS for clients and none between replicas, so it has no peer port; restart it with a peer certificate", c.config.Name)
	}
	if err := c.mayAdd(added, old); err != nil {
		return err
	}
	detail := added.PeerAddress
	if replacing {
		detail += ", in place of " + old.Name
	}
	if replacing && clash(old, added) {
		if err := c.remove(ctx, old); err != nil {
			return err
		}
		// Nothing stored says what must follow, so it goes on without the caller or the term.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), finishTimeout)
		defer cancel()
	}
	if err := c.store.AddLearner(ctx, added, old.ID); err != nil {
		if replacing && c.store.Removed(old.ID) {
			c.config.Logger.Error("a replica was removed, and its successor may not have been added; see 'chubbyctl member list'", "removed", old.Name, "error", err)
		}
		return err
	}
	c.report(c.by, "member_added", added.Name, detail)
	return nil
}

// remove leaves the master's own removal to its successor, and returns errHandedOver.
func (c *change) remove(ctx context.Context, m store.Member) error {
	if err := c.mayRemove(m); err != nil {
		return err
	}
	if m.ID == c.store.ID() {
		return c.yield(ctx, c.successors(m.ID))
	}
	if err := c.store.Remove(ctx, m); err != nil {
		return err
	}
	c.report(c.by, "member_removed", m.Name, m.PeerAddress)
	return nil
}

// yield returns errHandedOver if it succeeds.
func (c *change) yield(ctx context.Context, successors []string) error {
	c.report(c.by, "master_moved", c.config.Name, fmt.Sprint("to one of ", successors))
	if !c.handOverTo(context.WithoutCancel(ctx), successors) { // ctx ends with the term.
		return api.Errorf(api.ErrUnavailable, "replica %q could not hand over to any of %q", c.config.Name, successors)
	}
	return errHandedOver
}

func (c *change) moveMaster(ctx context.Context, to store.ID) error {
	switch m, ok := c.member(to); {
	case !ok:
		return api.Errorf(api.ErrNotFound, "the cell has no member %v", to)
	case c.Diverged[to]:
		return api.Errorf(api.ErrConditionFailed, "%q cannot be master: its data has diverged", m.Name)
	case m.Learner:
		return api.Errorf(api.ErrConditionFailed, "%q cannot be master: it is a learner", m.Name)
	case !c.current(m):
		return api.Errorf(api.ErrConditionFailed, "%q cannot be master: it is down or behind", m.Name)
	default:
		return c.yield(ctx, []string{m.Name})
	}
}

// advance takes the next step of an unfinished change, and reports whether there was one to take.
// A learner takes none until it is the one that has been vetted.
func (c *change) advance(ctx context.Context, vetted store.ID) (bool, error) {
	old, successor, replacing := c.replacement()
	learner, learning := c.learner()
	switch {
	case replacing && !c.current(successor), learning && !c.current(learner):
		return false, nil
	case learning && (learner.ID != vetted || c.Diverged[learner.ID]):
		return false, errUnvetted
	// A member that is down goes first, so that the quorum never grows to need the newcomer.
	case replacing && (!successor.Learner || !c.current(old) && c.mayRemove(old) == nil):
		return true, c.remove(ctx, old)
	case !learning:
		return false, nil
	}
	if err := c.store.Promote(ctx, learner.ID); err != nil {
		return false, err
	}
	c.report(c.by, "member_promoted", learner.Name, "")
	return true, nil
}

// completeChanges promotes learners and removes those whom they replace. All that
// it needs is stored, so it finishes what an earlier master began.
func (r *Replica) completeChanges(t *term) {
	var vetted store.ID
	var refusedAt map[store.ID]time.Time
	for pause := firstLook; wait.For(t.ctx, pause); {
		known := roster{members: r.store.Members()}
		known.Marks, _ = r.store.Marks(t.ctx) // Without them nothing is due, until the next look.
		learner, _ := known.learner()
		if _, successor, _ := known.replacement(); learner.Address == "" && successor.Address == "" {
			pause = firstLook
			continue
		}
		var advanced bool
		err := r.changeMembers(t.ctx, rules.AuditEntry{}, func(ctx context.Context, c *change) (err error) {
			advanced, err = c.advance(ctx, vetted)
			return err
		})
		if errors.Is(err, errUnvetted) {
			if err = nil; time.Since(refusedAt[learner.ID]) > vetAgain {
				if err = r.vet(t.ctx, learner); err == nil {
					vetted, advanced = learner.ID, true
				} else if errors.Is(err, errUnsound) {
					refusedAt = map[store.ID]time.Time{learner.ID: time.Now()}
				}
			}
		}
		if pause = min(2*pause, lastLook); advanced && err == nil {
			pause = firstLook
		}
		if err != nil && t.ctx.Err() == nil {
			r.config.Logger.Warn("a change of members could not go on, and will be tried again", "error", err)
		}
	}
}
