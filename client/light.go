package client

import (
	"context"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

// Behind a proxy, a session that only reads is a light one, which the master
// does not know. It holds nothing but a cache, so another can take its place
// unseen: one that the master knows before a change, and a light one again
// after lightAfter with no handle and no change, or when its proxy has gone.
const lightAfter = 10 * time.Second

// currentID returns "" for no session.
func (s *session) currentID() string {
	if s == nil {
		return ""
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.id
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

// holdsNothing reports whether the session at the server has no state that matters.
func (s *session) holdsNothing() bool {
	return s.light || s.changing == 0 && len(s.remotes) == 0 && len(s.slots.free) == int(s.slots.made)
}

func (s *session) couldBeLight() bool {
	return !s.light && s.holdsNothing() && s.view.Proxied() && s.view.State() == lease.Safe && now()-s.lastChanged >= lightAfter
}

// lost acts on a server's word that a session is over. It returns nil if another has taken its place.
func (s *session) lost(ctx context.Context, id string) error {
	s.mu.Lock()
	if s.id == id && !s.light {
		s.view.End()
		s.report()
	}
	s.mu.Unlock()
	return s.exchange(ctx, id, true)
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
	return s.exchangeInTurn(ctx, old, light)
}

func (s *session) exchangeInTurn(ctx context.Context, old string, light bool) error {
	if s.currentID() != old {
		return nil
	}
	created, sentAt, err := s.part.askForSession(ctx, light, old)
	if err != nil {
		return err
	}
	unwanted := created.GetSession()
	if s.adopt(created, sentAt) {
		s.part.link.Remove(old)
		if s.part.link.Add(unwanted, s); s.alive.Err() != nil {
			s.part.link.Remove(unwanted)
		}
		unwanted = old
	}
	// Not in the background: a program that exits next would leave writers waiting for the old cache.
	s.part.closeSession(unwanted)
	return context.Cause(s.alive)
}

func (s *session) adopt(created *chubbyv1.CreateSessionResponse, sentAt time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reported == lease.Expired || !s.holdsNothing() {
		return false
	}
	s.cache.Flush()
	s.id, s.light = created.GetSession(), created.GetLight()
	s.view = lease.NewView(created, sentAt, s.part.client.config.Grace, s.cache)
	s.advance()
	return true
}
