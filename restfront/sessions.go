package restfront

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
)

// safeMs shortens a time by what the caller's clock may lose against the master's.
func safeMs(d time.Duration) int64 { return d.Milliseconds() * (100 - lease.DriftPercent) / 100 }

func (s service) CreateSession(ctx context.Context, in *restv1.CreateSessionRequest) (*restv1.Session, error) {
	r := requestOf(ctx)
	arrived, waited := time.Now(), time.Duration(0)
	created, err := ask(s.Server, r, "", func(ctx context.Context, m *link.Master, _ *chubbyv1.Call) (*chubbyv1.CreateSessionResponse, error) {
		waited = time.Since(arrived)
		return m.CreateSession(ctx, &chubbyv1.CreateSessionRequest{LeaseMs: in.GetLeaseMs()})
	})
	return &restv1.Session{
		Session: created.GetSession(),
		LeaseMs: created.GetLeaseMs(),
		SafeMs:  safeMs(waited + time.Duration(created.GetLeaseMs())*time.Millisecond),
		Cursor:  cursor{epoch: created.GetEpoch(), events: created.GetEventCursor()}.String(),
	}, err
}

func (s service) CloseSession(ctx context.Context, in *restv1.SessionRequest) (*restv1.Empty, error) {
	_, err := ask(s.Server, requestOf(ctx), in.GetSession(), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.CloseSessionResponse, error) {
		return m.CloseSession(ctx, &chubbyv1.CloseSessionRequest{Call: c})
	})
	if errors.Is(err, api.ErrSessionExpired) {
		err = nil
	}
	return &restv1.Empty{}, err
}

func (s service) Open(ctx context.Context, in *restv1.OpenRequest) (*chubbyv1.OpenResponse, error) {
	r := requestOf(ctx)
	send := func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.OpenResponse, error) {
		return m.Open(ctx, &chubbyv1.OpenRequest{
			Call: c, Path: in.GetPath(), Write: in.GetWrite(), ChangeAcl: in.GetChangeAcl(), Events: in.GetEvents(), Tag: in.GetTag(),
			LockDelayMs: *cmp.Or(in.LockDelayMs, new(api.DefaultLockDelay.Milliseconds())),
			Creation:    in.GetCreation(), Directory: in.GetDirectory(), Ephemeral: in.GetEphemeral(), Contents: in.GetContents(), Acl: in.GetAcl(),
		})
	}
	var created string
	if in.GetParents() && in.GetCreation() != chubbyv1.Creation_CREATION_UNSPECIFIED {
		created = in.GetPath()
	}
	return withParents(s.Server, r, created, func() (*chubbyv1.OpenResponse, error) {
		if r.key != "" { // The caller can ask again, and must then get the same answer.
			return change(s.Server, r, in.GetSession(), send)
		}
		ctx, cancel := s.callContext(r)
		defer cancel()
		opened, err := take(ctx, s.Server, r, in.GetSession(), send)
		if _, undone := errors.AsType[withdrawn](err); undone && in.GetCreation() != chubbyv1.Creation_CREATION_UNSPECIFIED {
			err = outcomeUnknown(err) // The handle is gone, but a node that it created stays.
		}
		return opened, err
	})
}

func (s service) Close(ctx context.Context, in *restv1.HandleRequest) (*restv1.Empty, error) {
	return &restv1.Empty{}, s.closeHandle(requestOf(ctx), in.GetSession(), in.GetHandle())
}

func (s *Server) closeHandle(r *request, session, handle string) error {
	_, err := ask(s, r, session, func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.CloseResponse, error) {
		return m.Close(ctx, &chubbyv1.CloseRequest{Call: c, Handle: handle})
	})
	return err
}

func (s service) Poison(ctx context.Context, in *restv1.HandleRequest) (*restv1.Empty, error) {
	_, err := ask(s.Server, requestOf(ctx), in.GetSession(), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.PoisonResponse, error) {
		return m.Poison(ctx, &chubbyv1.PoisonRequest{Call: c, Handle: in.GetHandle()})
	})
	return &restv1.Empty{}, err
}
