package core

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/stream"
)

// maxBackupStreams is low because each keeps the contents that have since been replaced in memory.
const maxBackupStreams = 2

// repairService serves the calls that are about the replicas, and not the rules'.
type repairService struct {
	chubbyv1.UnimplementedRepairServer
	service *service
}

// safely has look read the rules, and returns once what it saw is durable and was current.
func (t *term) safely(ctx context.Context, look func(*rules.Master)) error {
	safe := make(chan struct{})
	t.inTurn(ctx, func(m *rules.Master, now rules.Now) {
		m.Tick(now)
		look(m)
		m.WhenSafe(func() { close(safe) })
	})
	select {
	case <-safe:
		return nil
	case <-t.ctx.Done():
		return stream.ErrTermOver
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	}
}

// serve runs work for an admin, with a context that ends with the term.
func (s *repairService) serve(ctx context.Context, request proto.Message, work func(context.Context, *term, rules.AuditEntry) error) error {
	t, err := s.service.master()
	if err != nil {
		return err
	}
	caller, err := identity.FromGRPC(ctx)
	if err != nil {
		return err
	}
	var by rules.AuditEntry
	var denial error
	if err := t.safely(ctx, func(m *rules.Master) { by, denial = m.PermitRepair(caller, request) }); err != nil {
		return err
	}
	if denial != nil {
		return denial
	}
	inTerm, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	err = work(inTerm, t, by)
	switch _, answer := errors.AsType[*api.Error](err); {
	case err == nil, answer:
		return err
	case ctx.Err() != nil:
		return status.FromContextError(ctx.Err()).Err()
	case !t.isCurrent(ctx):
		return api.Errorf(api.ErrOutcomeUnknown, "this replica ceased to be the master during the call")
	default:
		return api.Errorf(api.ErrInternal, "the replicas' store failed, and may or may not have made the change: %w", err)
	}
}

func (s *repairService) change(ctx context.Context, request proto.Message, work func(context.Context, *change) error) error {
	return s.serve(ctx, request, func(ctx context.Context, _ *term, by rules.AuditEntry) error {
		return s.service.replica.changeMembers(ctx, by, work)
	})
}

func (s *repairService) ListMembers(ctx context.Context, request *chubbyv1.ListMembersRequest) (*chubbyv1.ListMembersResponse, error) {
	r := s.service.replica
	response := &chubbyv1.ListMembersResponse{Cell: r.config.CellName}
	return response, s.serve(ctx, request, func(ctx context.Context, _ *term, _ rules.AuditEntry) error {
		o, err := r.callRoll(ctx)
		response.Members = o.describe(r.store.ID())
		return err
	})
}

func (s *repairService) AddMember(ctx context.Context, request *chubbyv1.AddMemberRequest) (*chubbyv1.AddMemberResponse, error) {
	return &chubbyv1.AddMemberResponse{}, s.change(ctx, request, func(ctx context.Context, c *change) error {
		added := store.Member{ID: store.NewID(c.config.place().Label(c.config.CellName), request.GetName(), request.GetNonce()), Name: request.GetName(), PeerAddress: request.GetPeerAddress()}
		if err := checkNewMember(added); err != nil {
			return err
		}
		return c.add(ctx, added, store.ID(request.GetReplaces()))
	})
}

func (s *repairService) RemoveMember(ctx context.Context, request *chubbyv1.RemoveMemberRequest) (*chubbyv1.RemoveMemberResponse, error) {
	return &chubbyv1.RemoveMemberResponse{}, s.change(ctx, request, func(ctx context.Context, c *change) error {
		id := store.ID(request.GetId())
		switch m, ok := c.member(id); {
		case ok:
			return c.remove(ctx, m)
		case c.store.Removed(id):
			return nil
		default:
			return api.Errorf(api.ErrNotFound, "the cell has no member %v", id)
		}
	})
}

func (s *repairService) MoveMaster(ctx context.Context, request *chubbyv1.MoveMasterRequest) (*chubbyv1.MoveMasterResponse, error) {
	r, to := s.service.replica, store.ID(request.GetId())
	return &chubbyv1.MoveMasterResponse{}, s.serve(ctx, request, func(ctx context.Context, _ *term, by rules.AuditEntry) error {
		if to == r.store.ID() {
			return nil
		}
		return r.changeMembers(ctx, by, func(ctx context.Context, c *change) error { return c.moveMaster(ctx, to) })
	})
}

func (s *repairService) Verify(ctx context.Context, request *chubbyv1.VerifyRequest) (*chubbyv1.VerifyResponse, error) {
	response := &chubbyv1.VerifyResponse{}
	return response, s.serve(ctx, request, func(ctx context.Context, _ *term, by rules.AuditEntry) (err error) {
		response.Checksums, err = s.service.replica.verify(ctx, by)
		return err
	})
}

func (s *repairService) Backup(request *chubbyv1.BackupRequest, stream chubbyv1.Repair_BackupServer) error {
	r := s.service.replica
	return s.serve(stream.Context(), request, func(ctx context.Context, t *term, by rules.AuditEntry) error {
		defer r.upkeep.streams.Add(-1)
		if r.upkeep.streams.Add(1) > maxBackupStreams {
			return api.Errorf(api.ErrOverLimit, "the master is already sending %d backups, which is the limit", maxBackupStreams)
		}
		snapshot, err := t.wholeSnapshot(ctx)
		if err != nil {
			return err
		}
		r.report(by, "backup_taken", r.config.CellName, fmt.Sprint(snapshot.Len(), " records"))
		// The snapshot is whole, so this goes on even if the term does not.
		return writeBackup(&backupStream{stream, uint64(snapshot.Bytes)}, r.config.CellName, time.Now(), snapshot)
	})
}

type backupStream struct {
	stream   chubbyv1.Repair_BackupServer
	expected uint64
}

func (b *backupStream) Write(data []byte) (int, error) {
	if err := b.stream.Send(&chubbyv1.BackupResponse{Data: slices.Clone(data), ExpectedBytes: b.expected}); err != nil {
		return 0, err
	}
	return len(data), nil
}
