package client

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/subscription"
)

// Behind a proxy, a session with no lock and no ephemeral node is a light one, which
// the master does not know. All that it has is here too, so another can take its
// place unseen: one that the master knows before a lock, and a light one again
// after lightAfter with no need of that and no change, or when its proxy has gone.
const lightAfter = 10 * time.Second

// knowsLight reports whether a server knows light handles, and calls without a session.
func knowsLight(m *link.Master) bool { return m.Clock() != 0 }

// currentID returns "" for no session.
func (s *session) currentID() string {
	if s == nil {
		return ""
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.id
}

func (s *session) isLight() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.light
}

func (s *session) countChange(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.changing, s.lastChanged = s.changing+n, now()
}

// beginChange counts a change in, even if it fails, and sees to it that the master knows the session.
func (s *session) beginChange(ctx context.Context) error {
	s.countChange(1)
	for {
		s.mu.Lock()
		id, light := s.id, s.light
		s.mu.Unlock()
		if !light {
			return nil
		}
		if err := s.exchange(ctx, id, false); err != nil {
			return err
		}
	}
}

// holdsNothing reports whether the session at the server has no state that another could not be given.
func (s *session) holdsNothing() bool {
	if s.light {
		return true
	}
	for _, r := range s.remotes {
		if r.pinned || r.description == nil || !knowsLight(s.part.link.Latest()) {
			return false
		}
	}
	return s.changing == 0 && len(s.slots.free) == int(s.slots.made) && len(s.subscribed()) <= subscription.MaxLight
}

func (s *session) couldBeLight() bool {
	return !s.light && s.view.Proxied() && s.view.State() == lease.Safe && now()-s.lastChanged >= lightAfter && s.holdsNothing()
}

// subscribed returns the handles whose events come in the session, oldest first.
func (s *session) subscribed() (all []*remote) {
	for _, tag := range slices.Sorted(maps.Keys(s.remotes)) {
		if r := s.remotes[tag]; r.id != "" && r.subscribes() && !r.toldInvalid {
			all = append(all, r)
		}
	}
	return all
}

// lost acts on a server's word that a session is over. It returns nil if another has taken its place.
func (s *session) lost(ctx context.Context, id string) error {
	s.endUnlessLight(id)
	return s.exchange(ctx, id, true)
}

func (s *session) endUnlessLight(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.id == id && !s.light {
		s.view.End()
		s.report()
	}
}

// exchangeSoon asks for a light session in the background, unless an exchange is under way.
// If that fails, the next word that the session is lost, or the next quiet spell, tries again.
func (s *session) exchangeSoon() {
	select {
	case s.exchanging <- struct{}{}:
	default:
		return
	}
	id := s.id
	go func() {
		defer func() { <-s.exchanging }()
		_ = s.exchangeInTurn(s.alive, id, true)
	}()
}

// exchange replaces the session at the server, unless that is no longer old.
func (s *session) exchange(ctx context.Context, old string, light bool) error {
	return s.inTurn(ctx, func(ctx context.Context) error { return s.exchangeInTurn(ctx, old, light) })
}

// inTurn runs work, which ends with the session, while no other replaces that or attaches a handle to it.
func (s *session) inTurn(ctx context.Context, work func(context.Context) error) error {
	ctx, release := callUntil(ctx, s.alive)
	defer release()
	select {
	case s.exchanging <- struct{}{}:
		defer func() { <-s.exchanging }()
	case <-ctx.Done():
	}
	if ctx.Err() != nil {
		return interrupted(ctx, nil)
	}
	return work(ctx)
}

// succession is what passes from a session to the next.
type succession struct {
	remotes []*remote
	handles []*chubbyv1.LightHandle
	// quietSince is when the session last had a change.
	quietSince time.Duration

	created  *chubbyv1.CreateSessionResponse
	sentAt   time.Duration
	reopened *chubbyv1.ReopenResponse
}

// bequeath returns nil if the session is no longer old, or cannot be replaced.
func (s *session) bequeath(old string) *succession {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.id != old || s.reported == lease.Expired || !s.holdsNothing() {
		return nil
	}
	next := &succession{remotes: s.subscribed(), quietSince: s.lastChanged}
	s.noteHeard(next.remotes)
	for _, r := range next.remotes {
		next.handles = append(next.handles, proto.CloneOf(r.description))
	}
	return next
}

func (s *session) noteHeard(subscribed []*remote) {
	for _, r := range subscribed {
		r.description.After = max(r.description.GetAfter(), s.view.EventCursor())
	}
}

func (s *session) exchangeInTurn(ctx context.Context, old string, light bool) (err error) {
	for next := s.bequeath(old); next != nil; next = s.bequeath(old) {
		if next.created, next.sentAt, err = s.part.askForSession(ctx, light, old, len(next.handles) > 0); err != nil {
			return err
		}
		unwanted := next.created.GetSession()
		if len(next.handles) > 0 {
			header := func(m *link.Master) *chubbyv1.Call { return &chubbyv1.Call{Session: unwanted, Epoch: m.Epoch} }
			if next.reopened, err = s.part.reopen(ctx, next.handles, true, header); errors.Is(err, api.ErrSessionExpired) {
				continue // Its proxy has gone too.
			}
			if errors.Is(err, api.ErrOverLimit) && next.created.GetLight() && light && s.isLight() {
				light = false
				s.part.closeSession(unwanted)
				continue
			}
		}
		if err == nil && s.adopt(next) {
			s.part.link.Remove(old)
			if s.part.link.Add(unwanted, s); s.alive.Err() != nil {
				s.part.link.Remove(unwanted)
			}
			unwanted = old
		}
		// Not in the background: a program that exits next would leave writers waiting for the old cache.
		if s.part.closeSession(unwanted); err != nil {
			return err
		}
		break
	}
	return context.Cause(s.alive)
}

func (s *session) adopt(next *succession) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reported == lease.Expired || !s.light && (s.lastChanged != next.quietSince || !s.holdsNothing()) {
		return false
	}
	s.cache.Flush()
	s.noteHeard(next.remotes)
	earlier := s.view
	s.id, s.light = next.created.GetSession(), next.created.GetLight()
	s.view = lease.NewView(next.created, next.sentAt, s.part.client.config.Grace, s.cache)
	if s.view.Epoch() > earlier.Epoch() {
		s.tellFailedOver()
	}
	for _, r := range s.remotes {
		r.id = ""
	}
	s.noteReopened(next.remotes, next.reopened)
	if len(s.subscribed()) > 0 {
		s.view.Resume(earlier)
	}
	s.advance()
	return true
}
