package core

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/identity"
)

// service passes the protocol's calls to the current term.
type service struct {
	chubbyv1.UnimplementedChubbyServer
	replica *Replica
}

// master returns the current term, or an error that points to the master.
func (s *service) master() (*term, error) {
	r := s.replica
	if t := r.term.Load(); t != nil && !t.draining.Load() {
		return t, nil
	}
	epoch, _ := r.latest()
	if epoch.GetNumber() == 0 || epoch.GetMaster() == r.config.Name {
		return nil, api.Errorf(api.ErrNotMaster, "replica %q is not the master, and knows of none", r.config.Name)
	}
	err := api.Errorf(api.ErrNotMaster, "replica %q is not the master; %q is, at %s", r.config.Name, epoch.GetMaster(), epoch.GetAddress())
	err.Master = epoch.GetAddress()
	return nil, err
}

func unary[R proto.Message](ctx context.Context, s *service, request proto.Message) (response R, err error) {
	defer func(started time.Time) { s.replica.meters.measure(ctx, started, err) }(time.Now())
	t, err := s.master()
	if err != nil {
		return response, err
	}
	caller, err := identity.FromGRPC(ctx)
	if err != nil {
		return response, err
	}
	answer, err := t.call(ctx, caller, request)
	if err != nil {
		return response, err
	}
	response, ok := answer.(R)
	if !ok {
		return response, api.Errorf(api.ErrInvalid, "this slot and number were used for a call of another kind")
	}
	return response, nil
}

func (s *service) Identify(ctx context.Context, r *chubbyv1.IdentifyRequest) (*chubbyv1.IdentifyResponse, error) {
	return unary[*chubbyv1.IdentifyResponse](ctx, s, r)
}

func (s *service) CreateSession(ctx context.Context, r *chubbyv1.CreateSessionRequest) (*chubbyv1.CreateSessionResponse, error) {
	return unary[*chubbyv1.CreateSessionResponse](ctx, s, r)
}

func (s *service) CloseSession(ctx context.Context, r *chubbyv1.CloseSessionRequest) (*chubbyv1.CloseSessionResponse, error) {
	return unary[*chubbyv1.CloseSessionResponse](ctx, s, r)
}

func (s *service) Cancel(ctx context.Context, r *chubbyv1.CancelRequest) (*chubbyv1.CancelResponse, error) {
	return unary[*chubbyv1.CancelResponse](ctx, s, r)
}

func (s *service) Open(ctx context.Context, r *chubbyv1.OpenRequest) (*chubbyv1.OpenResponse, error) {
	return unary[*chubbyv1.OpenResponse](ctx, s, r)
}

func (s *service) Close(ctx context.Context, r *chubbyv1.CloseRequest) (*chubbyv1.CloseResponse, error) {
	return unary[*chubbyv1.CloseResponse](ctx, s, r)
}

func (s *service) Poison(ctx context.Context, r *chubbyv1.PoisonRequest) (*chubbyv1.PoisonResponse, error) {
	return unary[*chubbyv1.PoisonResponse](ctx, s, r)
}

func (s *service) Reopen(ctx context.Context, r *chubbyv1.ReopenRequest) (*chubbyv1.ReopenResponse, error) {
	return unary[*chubbyv1.ReopenResponse](ctx, s, r)
}

func (s *service) GetContentsAndStat(ctx context.Context, r *chubbyv1.GetContentsAndStatRequest) (*chubbyv1.GetContentsAndStatResponse, error) {
	return unary[*chubbyv1.GetContentsAndStatResponse](ctx, s, r)
}

func (s *service) GetStat(ctx context.Context, r *chubbyv1.GetStatRequest) (*chubbyv1.GetStatResponse, error) {
	return unary[*chubbyv1.GetStatResponse](ctx, s, r)
}

func (s *service) ReadDir(ctx context.Context, r *chubbyv1.ReadDirRequest) (*chubbyv1.ReadDirResponse, error) {
	return unary[*chubbyv1.ReadDirResponse](ctx, s, r)
}

func (s *service) SetContents(ctx context.Context, r *chubbyv1.SetContentsRequest) (*chubbyv1.SetContentsResponse, error) {
	return unary[*chubbyv1.SetContentsResponse](ctx, s, r)
}

func (s *service) SetACL(ctx context.Context, r *chubbyv1.SetACLRequest) (*chubbyv1.SetACLResponse, error) {
	return unary[*chubbyv1.SetACLResponse](ctx, s, r)
}

func (s *service) Delete(ctx context.Context, r *chubbyv1.DeleteRequest) (*chubbyv1.DeleteResponse, error) {
	return unary[*chubbyv1.DeleteResponse](ctx, s, r)
}

func (s *service) Commit(ctx context.Context, r *chubbyv1.CommitRequest) (*chubbyv1.CommitResponse, error) {
	return unary[*chubbyv1.CommitResponse](ctx, s, r)
}

func (s *service) Acquire(ctx context.Context, r *chubbyv1.AcquireRequest) (*chubbyv1.AcquireResponse, error) {
	return unary[*chubbyv1.AcquireResponse](ctx, s, r)
}

func (s *service) Release(ctx context.Context, r *chubbyv1.ReleaseRequest) (*chubbyv1.ReleaseResponse, error) {
	return unary[*chubbyv1.ReleaseResponse](ctx, s, r)
}

func (s *service) GetSequencer(ctx context.Context, r *chubbyv1.GetSequencerRequest) (*chubbyv1.GetSequencerResponse, error) {
	return unary[*chubbyv1.GetSequencerResponse](ctx, s, r)
}

func (s *service) SetSequencer(ctx context.Context, r *chubbyv1.SetSequencerRequest) (*chubbyv1.SetSequencerResponse, error) {
	return unary[*chubbyv1.SetSequencerResponse](ctx, s, r)
}

func (s *service) CheckSequencer(ctx context.Context, r *chubbyv1.CheckSequencerRequest) (*chubbyv1.CheckSequencerResponse, error) {
	return unary[*chubbyv1.CheckSequencerResponse](ctx, s, r)
}

func (s *service) ListLocks(ctx context.Context, r *chubbyv1.ListLocksRequest) (*chubbyv1.ListLocksResponse, error) {
	return unary[*chubbyv1.ListLocksResponse](ctx, s, r)
}

func (s *service) TryAcquire(ctx context.Context, r *chubbyv1.AcquireRequest) (*chubbyv1.AcquireResponse, error) {
	return unary[*chubbyv1.AcquireResponse](ctx, s, rules.Try{AcquireRequest: r})
}

func (s *service) Read(ctx context.Context, r *chubbyv1.ReadRequest) (*chubbyv1.ReadResponse, error) {
	return unary[*chubbyv1.ReadResponse](ctx, s, r)
}
