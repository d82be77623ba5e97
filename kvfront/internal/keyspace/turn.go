package keyspace

import (
	"context"

	"github.com/chubby/chubby/api"
)

// turnKey has the caller in it, so that nobody can hold up a key that they may not use.
type turnKey struct {
	db   DB
	name string
}

type turn struct {
	taken chan struct{}
	users int
}

// Turn waits until no other connection of this caller and converter has the
// key's turn, and returns the function that gives it up. Transactions are
// correct without it; but of n that change one key at once, n-1 have to run again.
func (db DB) Turn(ctx context.Context, name string) (done func(), err error) {
	s, id := db.store, turnKey{db, name}
	s.mu.Lock()
	t := s.turns[id]
	if t == nil {
		if t = (&turn{taken: make(chan struct{}, 1)}); s.turns == nil {
			s.turns = map[turnKey]*turn{}
		}
		s.turns[id] = t
	}
	t.users++
	s.mu.Unlock()

	leave := func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if t.users--; t.users == 0 {
			delete(s.turns, id)
		}
	}
	select {
	case t.taken <- struct{}{}:
		return func() {
			<-t.taken
			leave()
		}, nil
	case <-ctx.Done():
		leave()
		return nil, api.Errorf(api.ErrUnavailable, "earlier changes to the key %.100q did not end in time", name)
	}
}
