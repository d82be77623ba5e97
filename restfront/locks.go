package restfront

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/internal/link"
)

const maxLockWait = 24 * time.Hour

func (s service) Acquire(ctx context.Context, in *restv1.AcquireRequest) (*chubbyv1.AcquireResponse, error) {
	r := requestOf(ctx)
	if in.WaitMs != nil && (in.GetWaitMs() < 1 || in.GetWaitMs() > maxLockWait.Milliseconds()) {
		return nil, api.Errorf(api.ErrInvalid, "waitMs is %d, and must be from 1 to %d; :tryAcquire does not wait", in.GetWaitMs(), maxLockWait.Milliseconds())
	}
	if err := s.waiters.take(); err != nil {
		return nil, err
	}
	defer s.waiters.release()
	_ = http.NewResponseController(r.writer).SetWriteDeadline(time.Time{})

	ctx, giveUp := context.WithCancelCause(r.ctx)
	defer giveUp(nil)
	defer context.AfterFunc(s.stopping, func() { giveUp(errStopping) })()
	if wait := time.Duration(in.GetWaitMs()) * time.Millisecond; wait > 0 {
		defer time.AfterFunc(wait, func() { giveUp(api.Errorf(api.ErrBusy, "the lock was not granted within %v", wait)) }).Stop()
	}
	out, err := take(ctx, s.Server, r, atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.AcquireResponse, error) {
		return m.Acquire(ctx, &chubbyv1.AcquireRequest{Call: c, Handle: idOf(in), Mode: in.GetMode(), Contents: in.Contents})
	})
	if api.KindOf(err) != api.ErrCanceled || r.ctx.Err() != nil {
		return out, err
	}
	if _, queued := errors.AsType[withdrawn](err); queued && ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return nil, api.Errorf(api.ErrUnavailable, "the request did not reach the lock's queue: %s", err.Error())
}

func (s service) TryAcquire(ctx context.Context, in *restv1.TryAcquireRequest) (*chubbyv1.AcquireResponse, error) {
	r := requestOf(ctx)
	ctx, cancel := s.callContext(r)
	defer cancel()
	return take(ctx, s.Server, r, atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.AcquireResponse, error) {
		return m.TryAcquire(ctx, &chubbyv1.AcquireRequest{Call: c, Handle: idOf(in), Mode: in.GetMode(), Contents: in.Contents})
	})
}

func (s service) Release(ctx context.Context, in *restv1.ReleaseRequest) (*restv1.Empty, error) {
	_, err := change(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.ReleaseResponse, error) {
		return m.Release(ctx, &chubbyv1.ReleaseRequest{Call: c, Handle: idOf(in), Contents: in.Contents})
	})
	return &restv1.Empty{}, err
}

func (s service) GetSequencer(ctx context.Context, in *restv1.HandleRequest) (*restv1.Sequencer, error) {
	out, err := ask(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.GetSequencerResponse, error) {
		return m.GetSequencer(ctx, &chubbyv1.GetSequencerRequest{Call: c, Handle: idOf(in)})
	})
	return &restv1.Sequencer{Sequencer: out.GetSequencer()}, err
}

func (s service) SetSequencer(ctx context.Context, in *restv1.SetSequencerRequest) (*restv1.Empty, error) {
	_, err := change(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.SetSequencerResponse, error) {
		return m.SetSequencer(ctx, &chubbyv1.SetSequencerRequest{Call: c, Handle: idOf(in), Sequencer: in.GetSequencer()})
	})
	return &restv1.Empty{}, err
}

func (s service) CheckSequencer(ctx context.Context, in *restv1.Sequencer) (*restv1.Validity, error) {
	r := requestOf(ctx)
	ctx, cancel := s.callContext(r)
	defer cancel()
	valid, err := r.client.CheckSequencer(ctx, api.Sequencer(in.GetSequencer()))
	return &restv1.Validity{Valid: valid}, err
}

func (s *Server) getLocks(r *request) (response, error) {
	ctx, cancel := s.callContext(r)
	defer cancel()
	page, err := r.client.LockPage(ctx, r.path, r.query.Get("after"))
	if err != nil {
		return response{}, err
	}
	return jsonResponse(http.StatusOK, page), nil
}
