package core

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// maxListed bounds the addresses of the DNS name that are asked whether they are spares.
	maxListed         = 64
	lookForDeadAtMost = 10 * time.Second
	// joinPatience is the least that a learner is given to start.
	joinPatience = time.Minute
)

// Replacement has the master swap a member that has long been down for a spare (§2.2):
// a replica with Join and no data, at an address that a DNS name lists.
type Replacement struct {
	// From is the DNS name, and the spares' peer port, as NAME:PORT. Empty means never to replace.
	From string
	// After is how long one master must have seen the member down.
	After time.Duration
}

func (r Replacement) check() error {
	if r.From == "" {
		return nil
	}
	if _, _, err := net.SplitHostPort(r.From); err != nil {
		return fmt.Errorf("the name %q that lists spare replicas is not NAME:PORT", r.From)
	}
	if r.After < time.Second {
		return errors.New("a replica is replaced only after it has been down for a second or more")
	}
	return nil
}

func (r *Replica) replaceTheDead(t *term) {
	policy := r.config.Replacement
	if policy.From == "" {
		return
	}
	downSince, lastTrouble := map[store.ID]time.Time{}, ""
	for wait.For(t.ctx, min(policy.After/4, lookForDeadAtMost)) {
		reachable, before := r.reachable(t.ctx), maps.Clone(downSince)
		clear(downSince)
		var dead []store.ID
		for _, m := range r.store.Members() {
			if reachable[m.Name] {
				continue
			}
			if downSince[m.ID] = before[m.ID]; before[m.ID].IsZero() {
				downSince[m.ID] = time.Now()
			}
			if down := time.Since(downSince[m.ID]); down >= policy.After && (!m.Learner || down >= joinPatience) {
				dead = append(dead, m.ID)
			}
		}
		if len(dead) == 0 {
			lastTrouble = ""
		} else if err := r.replaceOne(t.ctx, dead); err != nil && t.ctx.Err() == nil && err.Error() != lastTrouble {
			lastTrouble = err.Error()
			r.config.Logger.Warn("a replica has long been down, and cannot be replaced yet", "reason", err)
		}
	}
}

func (r *Replica) replaceOne(ctx context.Context, dead []store.ID) error {
	spare, err := r.findSpare(ctx, dead)
	if err != nil {
		return err
	}
	return r.changeMembers(ctx, rules.AuditEntry{}, func(ctx context.Context, c *change) error {
		// The roll call has the last word: a replica may be out of reach only on its port for clients.
		gone := func(m store.Member) bool { return slices.Contains(dead, m.ID) && !c.current(m) }
		if learner, ok := c.learner(); ok && gone(learner) {
			return c.remove(ctx, learner) // It would hold up every other change.
		}
		old, ok := c.find(func(m store.Member) bool { return gone(m) && clash(m, spare) })
		if !ok {
			old, ok = c.find(gone)
		}
		if !ok {
			return nil
		}
		return c.add(ctx, spare, old.ID)
	})
}

// findSpare passes over one that has the name or address of a member that is not dead.
func (r *Replica) findSpare(ctx context.Context, dead []store.ID) (store.Member, error) {
	host, port, _ := net.SplitHostPort(r.config.Replacement.From)
	listed, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return store.Member{}, err
	}
	// So that a spare that fails to join is not chosen for ever.
	rand.Shuffle(len(listed), func(i, j int) { listed[i], listed[j] = listed[j], listed[i] }) //nolint:gosec // Any order will do.
	for _, ip := range listed[:min(len(listed), maxListed)] {
		found, ok := r.store.SpareAt(ctx, net.JoinHostPort(ip.Unmap().String(), port))
		spare := store.Member{ID: store.NewID(found.Cell, found.Name, rand.Uint32()), Name: found.Name, PeerAddress: found.PeerAddress} //nolint:gosec // It need only differ.
		inUse := func(m store.Member) bool { return clash(m, spare) && !slices.Contains(dead, m.ID) }
		if ok && found.InTouch && checkNewMember(spare) == nil && !slices.ContainsFunc(r.store.Members(), inUse) {
			return spare, nil
		}
	}
	return store.Member{}, fmt.Errorf("no spare waits at the addresses of %s, with a member that is up in its --members", r.config.Replacement.From)
}
