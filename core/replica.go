// Package core is a replica of a Chubby cell: its store, its turns as master,
// and the gRPC service.
package core

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/admission"
	"github.com/chubby/chubby/internal/listen"
	"github.com/chubby/chubby/internal/stream"
	"github.com/chubby/chubby/internal/tlsfiles"
)

// stopTimeout is how long clients get to receive their last answers.
const stopTimeout = 250 * time.Millisecond

// Replica is one member of a cell.
type Replica struct {
	config   Config
	listener *listen.Capped
	store    *store.Store
	health   *health.Server
	// tls is nil without TLS for clients.
	tls       *tlsfiles.Source
	audit     *auditLog
	admission admission.Gate
	hashing   sync.Mutex
	// neighbours is set before the replica serves.
	neighbours neighbours
	// term is set while this replica is master.
	term     atomic.Pointer[term]
	stopping atomic.Bool
	// rounds counts the looks at the store. stalled means that they have stopped.
	rounds  atomic.Uint64
	stalled atomic.Bool
	// others is where the other replicas serve clients.
	others  atomic.Pointer[[]string]
	meters  *meters
	contact contact
	// marks is a copy of the store's, which can be read while that is stalled.
	marks atomic.Pointer[store.Marks]
	// yielding counts the hand-overs under way, during which no term starts.
	yielding atomic.Int64
	// changing is held from the roll call that allows a change of members until that is made.
	changing sync.Mutex
	upkeep   upkeep

	mu sync.Mutex
	// epoch is the latest that this replica knows of. news is closed when that or term changes.
	epoch *record.Epoch
	news  chan struct{}
}

// New opens the replica's ports and its data directory. Serve must follow, as
// it is what closes them.
func New(config Config) (*Replica, error) {
	members, err := config.check()
	if err != nil {
		return nil, err
	}
	var source *tlsfiles.Source
	if config.TLS.Cert != "" {
		if source, err = tlsfiles.Open(config.TLS, config.Logger); err != nil {
			return nil, fmt.Errorf("TLS for clients: %w", err)
		}
	}
	if err := config.compareLayout(source); err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", config.Listen)
	if err != nil {
		return nil, fmt.Errorf("cannot listen for clients: %w", err)
	}
	if config.Advertise == "" {
		host, _, _ := net.SplitHostPort(members[config.Name])
		_, port, _ := net.SplitHostPort(listener.Addr().String())
		config.Advertise = net.JoinHostPort(host, port)
	}
	if source != nil && len(members) == 1 && config.PeerTLS.Cert == "" {
		config.PeerListen = "" // It has no peers, and a port without TLS would be a way round the ACLs.
	}
	s, err := store.Open(config.forStore(members))
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return &Replica{
		config: config, listener: listen.Cap(listener, admission.MaxConnections), store: s, health: health.NewServer(), tls: source,
		audit: &auditLog{logger: config.Audit, filled: stream.NewSignal()}, news: make(chan struct{}),
		meters: newMeters(),
	}, nil
}

// AwaitAdmission comes before New for a replica that joins. It returns at once
// if that has data, and otherwise when its cell has added it.
func AwaitAdmission(ctx context.Context, config Config) error {
	members, err := config.check()
	if err != nil || !config.Join {
		return err
	}
	return store.AwaitAdmission(ctx, config.forStore(members))
}

// Addr returns the address on which the replica serves clients.
func (r *Replica) Addr() string { return r.listener.Addr().String() }

// Ready returns nil if the replica is the master, or is in touch with one.
func (r *Replica) Ready() error {
	epoch, _ := r.latest()
	switch {
	case r.stopping.Load():
		return errors.New("the replica is stopping")
	case r.stalled.Load():
		return errors.New("the replica's database does not answer")
	case r.diverged(r.store.ID()):
		return store.ErrDiverged
	case r.term.Load() != nil:
		return nil
	case !r.votes():
		return errors.New("the replica is a learner, and has no vote until it has caught up")
	case !r.store.HasLeader():
		return errors.New("no master: a majority of the replicas cannot be reached")
	case epoch.GetNumber() == 0 || epoch.GetMaster() == r.config.Name || r.store.IsLeader():
		return errors.New("a master is being elected")
	}
	return nil
}

// Serve runs the replica until ctx ends. A master hands over before it stops.
func (r *Replica) Serve(ctx context.Context) error {
	r.neighbours = r.config.dialNeighbours(r.tls)
	defer r.neighbours.close()
	server := r.newServer()
	running, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	var workers sync.WaitGroup
	workers.Go(func() { stop(server.Serve(r.listener)) })
	workers.Go(func() { r.reportDisk(running) })
	workers.Go(func() { r.watchForStall(running) })
	workers.Go(func() { r.watchContact(running) })
	workers.Go(func() { r.store.Listen(running) })
	for _, duty := range []func(*term){r.completeChanges, r.replaceTheDead, r.verifyOnSchedule, r.backUpOnSchedule} {
		workers.Go(func() { r.whileMaster(running, duty) })
	}
	auditing, stopAudit := context.WithCancel(context.WithoutCancel(ctx))
	workers.Go(func() { r.audit.run(auditing) })
	workers.Go(func() {
		defer stopAudit() // After the last term.
		stop(r.watch(running))
	})

	var failure error
	select {
	case <-ctx.Done():
		r.stopping.Store(true)
		r.handOver(running)
	case <-running.Done():
		failure = context.Cause(running)
	case <-r.store.Stopped():
		failure = errors.New("the replica's store has stopped, as it does when the replica has been removed from its cell; its data directory is then of no more use")
	}
	r.stopping.Store(true)
	stop(nil)
	r.announce(nil)
	force := time.AfterFunc(stopTimeout, func() {
		r.listener.CloseConnections()
		server.Stop()
	})
	server.GracefulStop()
	force.Stop()
	workers.Wait()
	return errors.Join(failure, r.store.Close())
}

func (r *Replica) newServer() *grpc.Server {
	server := r.admission.NewServer(grpc.Creds(r.serverCredentials()))
	calls := &service{replica: r}
	chubbyv1.RegisterChubbyServer(server, calls)
	chubbyv1.RegisterAdminServer(server, &adminService{service: calls})
	chubbyv1.RegisterRepairServer(server, &repairService{service: calls})
	if !r.config.place().Whole() {
		record.RegisterPartitionServer(server, &partitionService{service: calls})
	}
	grpc_health_v1.RegisterHealthServer(server, r.health)
	reflection.Register(server)
	r.reportHealth()
	return server
}

// reportHealth has the server as a whole serving when it is ready, and the Chubby service only on the master.
func (r *Replica) reportHealth() {
	status := func(serving bool) grpc_health_v1.HealthCheckResponse_ServingStatus {
		if serving {
			return grpc_health_v1.HealthCheckResponse_SERVING
		}
		return grpc_health_v1.HealthCheckResponse_NOT_SERVING
	}
	r.health.SetServingStatus("", status(r.Ready() == nil))
	r.health.SetServingStatus(chubbyv1.Chubby_ServiceDesc.ServiceName, status(r.term.Load() != nil))
}

func (r *Replica) latest() (*record.Epoch, <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.epoch, r.news
}

// announce wakes the calls that wait for news of the master, and notes the epoch unless it is nil.
func (r *Replica) announce(epoch *record.Epoch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if epoch != nil {
		r.epoch = epoch
	}
	close(r.news)
	r.news = make(chan struct{})
}
