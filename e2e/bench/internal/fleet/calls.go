package fleet

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
)

// stat asks about name i, and checks the answer.
func (s *session) stat(ctx context.Context, i int) error {
	path := s.fleet.Data.Path(i)
	_, err := read(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.GetStatResponse, error) {
		return m.GetStat(ctx, &chubbyv1.GetStatRequest{Call: call, Path: path})
	})
	switch {
	case i < s.fleet.Data.Files:
		return err
	case errors.Is(err, api.ErrNotFound):
		return nil
	case err == nil:
		return fmt.Errorf("%s should not exist", path)
	}
	return err
}

func (s *session) contents(ctx context.Context, i int) error {
	path := s.fleet.Data.Path(i)
	r, err := read(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.GetContentsAndStatResponse, error) {
		return m.GetContentsAndStat(ctx, &chubbyv1.GetContentsAndStatRequest{Call: call, Path: path})
	})
	if err == nil && !bytes.Equal(r.GetContents(), Contents(i)) {
		return fmt.Errorf("%s has the wrong contents", path)
	}
	return err
}

func (s *session) open(ctx context.Context, request *chubbyv1.OpenRequest) (handle string, err error) {
	r, err := change(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.OpenResponse, error) {
		request.Call = call
		return m.Open(ctx, request)
	})
	return r.GetHandle(), err
}

// openAndClose opens file i for reading. In a light session that is a cached GetStat, as it is in the library.
func (s *session) openAndClose(ctx context.Context, i int) error {
	if s.light {
		return s.stat(ctx, i)
	}
	handle, err := s.open(ctx, &chubbyv1.OpenRequest{Path: s.fleet.Data.Path(i)})
	if err == nil {
		_, err = change(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.CloseResponse, error) {
			return m.Close(ctx, &chubbyv1.CloseRequest{Call: call, Handle: handle})
		})
	}
	return err
}

func (s *session) write(ctx context.Context, i int) error {
	put := &chubbyv1.Operation{Path: s.fleet.Data.Path(i), Action: &chubbyv1.Operation_Put{Put: &chubbyv1.Put{Contents: Contents(i)}}}
	_, err := change(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.CommitResponse, error) {
		return m.Commit(ctx, &chubbyv1.CommitRequest{Call: call, Operations: []*chubbyv1.Operation{put}})
	})
	return err
}

// hold makes the session holder number i: it takes its lock, and opens its share of files.
func (s *session) hold(ctx context.Context, i int) (err error) {
	d := s.fleet.Data
	s.handle, err = s.open(ctx, &chubbyv1.OpenRequest{
		Path: fmt.Sprint(d.directory(i), "/lock-", s.fleet.name, "-", i), Write: true, Creation: chubbyv1.Creation_CREATION_MUST, Ephemeral: i < d.Ephemeral,
	})
	for file := i; file < d.Open-d.Locks && err == nil; file += d.Locks {
		_, err = s.open(ctx, &chubbyv1.OpenRequest{Path: d.Path(file)})
	}
	if err != nil {
		return err
	}
	return s.acquire(ctx)
}

func (s *session) acquire(ctx context.Context) error {
	r, err := change(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.AcquireResponse, error) {
		return m.Acquire(ctx, &chubbyv1.AcquireRequest{Call: call, Handle: s.handle, Mode: chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE})
	})
	s.sequencer = r.GetSequencer()
	return err
}

func (s *session) reacquire(ctx context.Context) error {
	_, err := change(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.ReleaseResponse, error) {
		return m.Release(ctx, &chubbyv1.ReleaseRequest{Call: call, Handle: s.handle})
	})
	if err != nil {
		return err
	}
	return s.acquire(ctx)
}

func (s *session) stillHolds(ctx context.Context) (bool, error) {
	r, err := retry(ctx, s.machine, func(m *link.Master) (*chubbyv1.CheckSequencerResponse, error) {
		return m.CheckSequencer(ctx, &chubbyv1.CheckSequencerRequest{Sequencer: s.sequencer})
	})
	return r.GetValid(), err
}

// replace closes the session, and starts another in its place. One that has been lost stays, to be counted.
func (s *session) replace(ctx context.Context, place int) error {
	s.mu.Lock()
	lost := s.view.State() == lease.Expired
	s.mu.Unlock()
	if lost {
		return nil
	}
	if _, err := s.create(ctx, place, true); err != nil {
		return err
	}
	s.link.Remove(s.id)
	attempts := 0
	_, err := retry(ctx, s.machine, func(m *link.Master) (*chubbyv1.CloseSessionResponse, error) {
		attempts++
		return m.CloseSession(ctx, &chubbyv1.CloseSessionRequest{Call: &chubbyv1.Call{Session: s.id}})
	})
	if !errors.Is(err, api.ErrSessionExpired) {
		return err
	}
	if attempts == 1 { // Or else an earlier attempt has closed it.
		s.fleet.lostAndReplaced.Add(1)
	}
	return nil
}
