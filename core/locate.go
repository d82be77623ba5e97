package core

import (
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/admission"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/tlsfiles"
)

const (
	maxLocateWait = 5 * time.Second
	// statusTimeout is how long a replica gets to answer before it is reported unreachable.
	statusTimeout = time.Second
)

func (s *service) Locate(ctx context.Context, request *chubbyv1.LocateRequest) (*chubbyv1.LocateResponse, error) {
	r := s.replica
	admission.Arrived(ctx)
	if request.GetWantHash() {
		return r.describeWithHash(ctx)
	}
	wait := time.NewTimer(time.Duration(min(request.GetWaitMs(), maxLocateWait.Milliseconds())) * time.Millisecond)
	defer wait.Stop()
	for {
		epoch, news := r.latest()
		response := r.describe()
		response.Partition, response.Partitions = uint32(r.config.Partition), r.neighbours.describe(r.config.Partitions)
		if t, err := s.master(); err == nil && t.isCurrent(ctx) {
			response.IsMaster, response.Master, response.MasterAddress, response.Epoch = true, r.config.Name, r.config.Advertise, t.store.Epoch
			return response, nil
		}
		response.Epoch = epoch.GetNumber()
		if epoch.GetMaster() != r.config.Name {
			response.Master, response.MasterAddress = epoch.GetMaster(), epoch.GetAddress()
			if epoch.GetNumber() != request.GetKnownEpoch() {
				return response, nil
			}
		}
		if r.stopping.Load() && !r.store.IsLeader() && epoch.GetMaster() != r.config.Name {
			return nil, api.Errorf(api.ErrUnavailable, "replica %q is stopping", r.config.Name)
		}
		select {
		case <-news:
		case <-wait.C:
			return response, nil
		case <-ctx.Done():
			return response, nil
		}
	}
}

// isCurrent asks a quorum, so that a deposed master does not draw clients to itself.
func (t *term) isCurrent(ctx context.Context) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	return t.store.Confirm(ctx) == nil
}

// describe leaves out this replica's own address: the caller has one that works.
func (r *Replica) describe() *chubbyv1.LocateResponse {
	response := &chubbyv1.LocateResponse{Cell: r.config.CellName, Replica: r.config.Name, AppliedIndex: r.store.AppliedIndex()}
	for _, m := range r.store.Members() {
		if m.Address != "" && m.Name != r.config.Name {
			response.Addresses = append(response.Addresses, m.Address)
		}
	}
	return response
}

// otherAddresses returns where the other replicas serve, unless that is what a client was last told.
func (r *Replica) otherAddresses(told *[]string) []string {
	now := r.others.Load()
	if now == nil || slices.Equal(*now, *told) {
		return nil
	}
	*told = *now
	return *now
}

// describeWithHash reads the whole store, so it serves one known caller at a time.
func (r *Replica) describeWithHash(ctx context.Context) (*chubbyv1.LocateResponse, error) {
	if caller, err := identity.FromGRPC(ctx); err != nil || r.tls != nil && caller.Own.Certificate == "" {
		return nil, api.Errorf(api.ErrPermission, "a replica's hash is given only to a caller with a client certificate")
	}
	r.hashing.Lock()
	defer r.hashing.Unlock()
	response := r.describe()
	var err error
	if response.Hash, response.HashRevision, err = r.store.Hash(ctx); err != nil {
		return nil, api.Errorf(api.ErrUnavailable, "the replica's store cannot be read: %w", err)
	}
	return response, nil
}

func (s *service) Status(ctx context.Context, request *chubbyv1.StatusRequest) (*chubbyv1.StatusResponse, error) {
	status, err := unary[*chubbyv1.StatusResponse](ctx, s, request)
	if err != nil {
		return nil, err
	}
	status.Master = s.replica.config.Name
	status.Replicas = s.replica.survey(ctx, statusTimeout, false)
	return status, nil
}

// survey asks the other replicas how they are. With untilMajority it asks only
// those that could be master, and does not wait for more once a majority has answered.
func (r *Replica) survey(ctx context.Context, timeout time.Duration, untilMajority bool) []*chubbyv1.ReplicaStatus {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	members := r.store.Members()
	if untilMajority {
		members = slices.DeleteFunc(members, func(m store.Member) bool { return m.Learner || m.ID != r.store.ID() && r.diverged(m.ID) })
	}
	results := make(chan *chubbyv1.ReplicaStatus)
	for _, m := range members {
		go func() {
			status := &chubbyv1.ReplicaStatus{Name: m.Name, Address: m.Address}
			if m.Name == r.config.Name {
				status.Address, status.Reachable, status.AppliedIndex = r.config.Advertise, true, r.store.AppliedIndex()
			} else if reply, err := probe(ctx, r.tls, m.Address); err == nil && reply.GetReplica() == m.Name {
				status.Reachable, status.AppliedIndex = true, reply.GetAppliedIndex()
			}
			results <- status
		}()
	}
	var replicas []*chubbyv1.ReplicaStatus
	reachable := 0
	for range members {
		status := <-results
		replicas = append(replicas, status)
		if status.GetReachable() {
			reachable++
		}
		if untilMajority && reachable > len(members)/2 {
			cancel()
		}
	}
	slices.SortFunc(replicas, func(a, b *chubbyv1.ReplicaStatus) int { return strings.Compare(a.GetName(), b.GetName()) })
	return replicas
}

func probe(ctx context.Context, source *tlsfiles.Source, address string) (*chubbyv1.LocateResponse, error) {
	if address == "" {
		return nil, api.ErrUnavailable
	}
	transport := insecure.NewCredentials()
	if source != nil {
		transport = credentials.NewTLS(nameless(source))
	}
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(transport), grpc.WithNoProxy())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return chubbyv1.NewChubbyClient(conn).Locate(ctx, &chubbyv1.LocateRequest{})
}
