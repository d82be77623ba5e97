package behaviour

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/chubby/chubby/api"
	pb "github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/testenv"
)

// rawMaster returns a connection without the library, as a client in another language has, to the master that holds the case's files.
func (e *env) rawMaster() *grpc.ClientConn {
	e.Helper()
	return e.rawMasterOf(e.path("f"))
}

// partitionHeader makes a proxy stand for the master of a partition.
type partitionHeader int

func (h partitionHeader) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{partition.Header: strconv.Itoa(int(h))}, nil
}

func (partitionHeader) RequireTransportSecurity() bool { return false }

func (e *env) rawMasterOf(path string) (master *grpc.ClientConn) {
	e.Helper()
	index := partition.Of(strings.TrimPrefix(path, api.Root), e.target.Partitions)
	var conns []*grpc.ClientConn
	for _, address := range e.target.Addresses {
		conn := must(grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
			grpc.WithPerRPCCredentials(partitionHeader(index))))(e)
		e.Cleanup(func() { _ = conn.Close() })
		conns = append(conns, conn)
	}
	testenv.Eventually(e, func() error {
		for _, master = range conns {
			ctx, cancel := context.WithTimeout(e.ctx, 5*time.Second)
			reply, _ := pb.NewChubbyClient(master).Locate(ctx, &pb.LocateRequest{})
			cancel()
			if reply.GetIsMaster() && int(reply.GetPartition()) == index {
				return nil
			}
		}
		return errors.New("none of the addresses is the master's")
	})
	return master
}

// wire returns the Chubby error of a raw call, or the transport's.
func wire[T any](_ T, err error) error {
	if answer := api.FromGRPC(err); answer != nil {
		return answer
	}
	return err
}

// rawSession is a session that renews and acknowledges only when the case says so.
type rawSession struct {
	pb.ChubbyClient
	e      *env
	id     string
	epoch  uint64
	cursor uint64
	stream pb.Chubby_KeepAliveClient
}

func (e *env) rawSession(lease time.Duration) *rawSession {
	e.Helper()
	s := &rawSession{ChubbyClient: pb.NewChubbyClient(e.rawMaster()), e: e}
	created := must(s.CreateSession(e.ctx, &pb.CreateSessionRequest{LeaseMs: lease.Milliseconds()}))(e)
	s.id, s.epoch, s.cursor = created.GetSession(), created.GetEpoch(), created.GetEventCursor()
	s.stream = must(s.KeepAlive(e.ctx))(e)
	s.renew(0)
	e.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), testenv.Patience)
		defer cancel()
		_, _ = s.CloseSession(ctx, &pb.CloseSessionRequest{Call: s.call()}) // It may have expired.
	})
	return s
}

func (s *rawSession) call() *pb.Call { return &pb.Call{Session: s.id, Epoch: s.epoch} }

func (s *rawSession) numbered(number uint64) *pb.Call {
	return &pb.Call{Session: s.id, Epoch: s.epoch, Number: number}
}

func (s *rawSession) renew(acknowledged uint64) {
	s.e.Helper()
	renewal := &pb.Renewal{Session: s.id, Epoch: s.epoch, Acknowledged: acknowledged, EventCursor: s.cursor, Extend: true}
	s.e.ok(s.stream.Send(&pb.KeepAliveRequest{Renewals: []*pb.Renewal{renewal}}))
}

// nextUpdate returns the first update that is wanted.
func (s *rawSession) nextUpdate(wanted func(*pb.SessionUpdate) bool) *pb.SessionUpdate {
	s.e.Helper()
	for {
		for _, update := range must(s.stream.Recv())(s.e).GetUpdates() {
			if wanted(update) {
				return update
			}
		}
	}
}

func (s *rawSession) nextNotice() *pb.Notice {
	s.e.Helper()
	return s.nextUpdate(func(update *pb.SessionUpdate) bool { return len(update.GetNotices()) > 0 }).GetNotices()[0]
}

func (s *rawSession) readForCache(name string) *pb.GetContentsAndStatResponse {
	s.e.Helper()
	call := s.call()
	call.Cache = true
	return must(s.GetContentsAndStat(s.e.ctx, &pb.GetContentsAndStatRequest{Call: call, Path: s.e.path(name)}))(s.e)
}

func (s *rawSession) cache(name string) {
	s.e.Helper()
	s.e.check(s.readForCache(name).GetCacheable(), "%q may not be cached", name)
}

func (s *rawSession) open(name string) string {
	s.e.Helper()
	request := &pb.OpenRequest{Call: s.call(), Path: s.e.path(name), Write: true, ChangeAcl: true, Creation: pb.Creation_CREATION_MAY}
	return must(s.Open(s.e.ctx, request))(s.e).GetHandle()
}

func rawPut(path string, contents []byte) []*pb.Operation {
	return []*pb.Operation{{Path: path, Action: &pb.Operation_Put{Put: &pb.Put{Contents: contents}}}}
}

// everyCall returns the errors of all the calls on a handle but Close.
func (s *rawSession) everyCall(handle string, valid api.Sequencer) []error {
	ctx, call := s.e.ctx, s.call()
	return []error{
		wire(s.GetContentsAndStat(ctx, &pb.GetContentsAndStatRequest{Call: call, Handle: handle})),
		wire(s.GetStat(ctx, &pb.GetStatRequest{Call: call, Handle: handle})),
		wire(s.ReadDir(ctx, &pb.ReadDirRequest{Call: call, Handle: handle})),
		wire(s.SetContents(ctx, &pb.SetContentsRequest{Call: call, Handle: handle})),
		wire(s.SetACL(ctx, &pb.SetACLRequest{Call: call, Handle: handle})),
		wire(s.Acquire(ctx, &pb.AcquireRequest{Call: call, Handle: handle})),
		wire(s.TryAcquire(ctx, &pb.AcquireRequest{Call: call, Handle: handle})),
		wire(s.GetSequencer(ctx, &pb.GetSequencerRequest{Call: call, Handle: handle})),
		wire(s.SetSequencer(ctx, &pb.SetSequencerRequest{Call: call, Handle: handle, Sequencer: string(valid)})),
		wire(s.Release(ctx, &pb.ReleaseRequest{Call: call, Handle: handle})),
		wire(s.Delete(ctx, &pb.DeleteRequest{Call: call, Handle: handle})),
	}
}
