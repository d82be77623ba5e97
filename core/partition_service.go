package core

import (
	"context"
	"errors"
	"io"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/stream"
)

// partitionService serves the masters of the other partitions.
type partitionService struct {
	record.UnimplementedPartitionServer
	service *service
}

func (s *partitionService) enter(ctx context.Context) (*term, error) {
	r := s.service.replica
	if caller, err := identity.FromGRPC(ctx); err != nil || !r.config.isPartition(caller) {
		refusal := api.Errorf(api.ErrUnauthenticated, "the caller has not shown the secret of this cell's partitions; all replicas need the same")
		r.audit.add(rules.AuditEntry{Action: rules.Denied, Subject: "Partition", Detail: refusal.Error()})
		return nil, refusal
	}
	return s.service.master()
}

// report gives the rules an input that they answer with a report.
func (t *term) report(ctx context.Context, input func(*rules.Master, rules.Now, rules.Reply)) (*record.Report, error) {
	answered := make(chan answer, 1)
	t.inTurn(ctx, func(m *rules.Master, now rules.Now) {
		input(m, now, func(response proto.Message, err error) { answered <- answer{response, err} })
	})
	select {
	case a := <-answered:
		report, _ := a.response.(*record.Report)
		return report, a.err
	case <-t.ctx.Done():
		return nil, stream.ErrTermOver
	case <-ctx.Done():
		return nil, status.FromContextError(ctx.Err()).Err()
	}
}

func (s *partitionService) Run(ctx context.Context, e *record.Errand) (*record.Report, error) {
	t, err := s.enter(ctx)
	if err != nil {
		return nil, err
	}
	return t.report(ctx, func(m *rules.Master, now rules.Now, reply rules.Reply) { m.Run(now, e, reply) })
}

func (s *partitionService) Spread(call record.Partition_SpreadServer) error {
	t, err := s.enter(call.Context())
	policy := &record.Policy{}
	for err == nil {
		var piece *record.Policy
		if piece, err = call.Recv(); err == nil {
			policy.Stamp, policy.Records = piece.GetStamp(), append(policy.Records, piece.GetRecords()...)
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	report, err := t.report(call.Context(), func(m *rules.Master, now rules.Now, reply rules.Reply) { m.Adopt(now, policy, reply) })
	if err != nil {
		return err
	}
	return call.SendAndClose(report)
}

func (s *partitionService) Snapshot(_ *record.SnapshotRequest, call record.Partition_SnapshotServer) error {
	t, err := s.enter(call.Context())
	if err != nil {
		return err
	}
	snapshot, err := t.snapshot(call.Context())
	if err != nil {
		return err
	}
	for piece := range pieces(func(yield func(*record.Record) bool) {
		snapshot.Records(func(key string, value []byte) bool { return yield(&record.Record{Key: key, Value: value}) })
	}) {
		if err := call.Send(&record.SnapshotPiece{Records: piece}); err != nil {
			return err
		}
	}
	return call.Send(&record.SnapshotPiece{Version: snapshot.Version})
}
