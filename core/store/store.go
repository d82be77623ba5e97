// Package store is a replica's share of the replicated log and disk. It alone
// imports etcd, which it embeds with no client listener. It is part of package
// core, and its API is not for other programs.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.uber.org/zap"

	"github.com/chubby/chubby/internal/tlsfiles"
)

const (
	// A follower calls an election after 600 to 1,200 ms of silence, which is
	// twelve missed heartbeats or more.
	heartbeatMs = 50
	electionMs  = 600
	// maxProposalBytes is far above what a batch and a checkpoint come to.
	maxProposalBytes = 64 << 20
	// etcd keeps this many entries in memory for slow followers. Ours may be MiB each.
	catchUpEntries = 500
	// A snapshot costs a few syncs, and is what lets etcd delete old log files.
	snapshotEvery = 256
	keptLogs      = 1
	keptSnapshots = 2
)

// Config describes a replica's store.
type Config struct {
	Dir  string
	Cell string
	Name string
	// Members maps each replica's name to the host:port of its peer listener.
	// Only a first start uses more than this replica's own.
	Members map[string]string
	// Join forbids a first start to found a cell.
	Join bool
	// PeerListen may be empty for a lone member.
	PeerListen string
	// PeerTLS, if set, has replicas accept only each other's certificates.
	PeerTLS tlsfiles.Files
	// Advertise is where this replica serves clients.
	Advertise string
	// Version is this program's, for the master to show.
	Version string
	Logger  *slog.Logger
}

// Store is an open data directory and the etcd member that runs in it.
type Store struct {
	config Config
	lock   *fileutil.LockedFile
	etcd   *embed.Etcd
	server *etcdserver.EtcdServer
	// restored means that the cell was founded from a backup, which is kept until the cell has it.
	restored bool
	// database is held to read the database, which etcd closes by itself if the member is removed.
	database sync.RWMutex
	// asking has a turn for each topic.
	asking map[Topic]chan struct{}
	// compacting is held to compact, and to keep a revision from being compacted.
	compacting chan struct{}
	// diskFull is about this replica's disk, and tight about any replica's.
	diskFull, tight atomic.Bool
	// counted is when CheckDisk last had the database count its free pages.
	counted time.Time
	// releasedUpTo is the newest log file when ReportDisk last had older ones released.
	releasedUpTo string
}

// Open starts the member. It does not wait for a quorum.
func Open(config Config) (*Store, error) {
	lock, id, err := claimDirectory(config)
	if err != nil {
		return nil, err
	}
	etcd, err := start(config, id)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	s := &Store{
		config: config, lock: lock, etcd: etcd, server: etcd.Server, restored: id.Backup != "",
		asking: map[Topic]chan struct{}{}, compacting: make(chan struct{}, 1),
	}
	for _, topic := range topics {
		s.asking[topic] = make(chan struct{}, 1)
	}
	// etcd waits for this before it closes the database. It skips it if it is already stopping, when no read can start.
	s.server.GoAttach(func() {
		<-s.server.StoppingNotify()
		s.database.Lock()
		defer s.database.Unlock()
	})
	if err := s.refuseLoneSettings(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if !id.Started { // Nothing is written after the first time, when the disk may be full.
		if err := updateIdentity(config.Dir, func(id *identity) { id.Started = true }); err != nil {
			return nil, errors.Join(fmt.Errorf("data directory %q: %w", config.Dir, err), s.Close())
		}
	}
	return s, nil
}

func start(config Config, id identity) (etcd *embed.Etcd, err error) {
	defer func() { // etcd reports damaged files by panicking.
		if cause := recover(); cause != nil {
			err = fmt.Errorf("data directory %q cannot be opened and may be damaged: %v", config.Dir, cause)
		}
	}()
	settings := etcdConfig(config)
	// Replicas that were restored from different backups, or from none, do not hear each other.
	settings.InitialClusterToken = "chubby-" + config.Cell + id.Backup
	if !hasLog(config.Dir) {
		if err := planFirstStart(config, settings); err != nil {
			return nil, err
		}
	}
	etcd, err = embed.StartEtcd(settings)
	switch {
	case err == nil:
		return etcd, nil
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, portInUse(config)
	case strings.Contains(err.Error(), "has already been bootstrapped"):
		return nil, cannotRejoin(config)
	default:
		return nil, fmt.Errorf("cannot start the replica in %q: %w", config.Dir, err)
	}
}

func portInUse(config Config) error {
	return fmt.Errorf("cannot listen for replicas on %s: the address is already in use", config.PeerListen)
}

func (c Config) scheme() string {
	if c.PeerTLS.Cert != "" {
		return "https"
	}
	return "http"
}

func (c Config) peerURL(address string) url.URL { return url.URL{Scheme: c.scheme(), Host: address} }

func etcdConfig(config Config) *embed.Config {
	c := embed.NewConfig()
	if files := config.PeerTLS; files.Cert != "" {
		// The CA is the replicas' own, so its signature is enough, whatever address a call comes from.
		c.PeerTLSInfo = transport.TLSInfo{
			CertFile: files.Cert, KeyFile: files.Key, TrustedCAFile: files.CA, ClientCertAuth: true, SkipClientSANVerify: true,
		}
	}
	urls := func(address string) []url.URL { return []url.URL{config.peerURL(address)} }
	c.Name, c.Dir = config.Name, filepath.Join(config.Dir, etcdDir)
	c.ListenPeerUrls, c.AdvertisePeerUrls = urls(config.PeerListen), urls(config.Members[config.Name])
	if config.PeerListen == "" {
		c.ListenPeerUrls = nil
	}
	// etcd replicates the advertised address for us, and takes it as the sign
	// that a member has run before and must not return with an empty disk.
	c.ListenClientUrls, c.AdvertiseClientUrls = nil, []url.URL{{Scheme: "http", Host: config.Advertise}}
	c.InitialCluster = memberList(config.Members, config.scheme()+"://")
	// etcd's check refuses a learner while a replica is down. The master makes its own, with a roll call.
	c.StrictReconfigCheck = false
	c.TickMs, c.ElectionMs = heartbeatMs, electionMs
	c.MaxRequestBytes = maxProposalBytes
	// etcd's quota, once hit, refuses every put, the epoch's too. The master keeps its own.
	c.QuotaBackendBytes = -1
	c.SnapshotCount, c.SnapshotCatchUpEntries = snapshotEvery, catchUpEntries
	c.MaxWalFiles, c.MaxSnapFiles = keptLogs, keptSnapshots
	c.EnableGRPCGateway = false
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(&zapBridge{logger: config.Logger}))
	return c
}

// Close stops the member and unlocks the directory. Call it once.
func (s *Store) Close() error {
	s.server.HardStop() // Close alone would try to hand over, for seconds.
	s.etcd.Close()
	return s.lock.Close()
}

// Stopped is closed if the member stops, as when it is removed from its cell.
func (s *Store) Stopped() <-chan struct{} { return s.server.StopNotify() }

// IsLeader reports whether this member believes that it is the raft leader, which proves nothing.
func (s *Store) IsLeader() bool { return s.server.Leader() == s.server.MemberID() }

// LeaderChanged is closed when there is next a new leader, though not when one is merely lost.
func (s *Store) LeaderChanged() <-chan struct{} { return s.server.LeaderChangedNotify() }

// HasLeader reports whether this member knows of a raft leader.
func (s *Store) HasLeader() bool { return s.server.Leader() != types.ID(0) }

// AppliedIndex returns how much of the log this member has applied.
func (s *Store) AppliedIndex() uint64 { return s.server.AppliedIndex() }

// read runs work, which uses the database, unless that is being closed.
func (s *Store) read(work func() error) error {
	s.database.RLock()
	defer s.database.RUnlock()
	select {
	case <-s.server.StoppingNotify():
		return errors.New("the store has stopped")
	default:
		return work()
	}
}

// local reads this member's own copy of the keys from first up to end, or of first alone if end is "".
func (s *Store) local(ctx context.Context, first, end string) (r *pb.RangeResponse, err error) {
	err = s.read(func() error {
		r, err = s.server.Range(ctx, &pb.RangeRequest{Key: []byte(first), RangeEnd: []byte(end), Serializable: true})
		return err
	})
	return r, err
}

// endOf returns the end of the range of keys that have a prefix, which ends in a slash.
func endOf(prefix string) string { return strings.TrimSuffix(prefix, "/") + "0" }

// write applies ops in any epoch.
func (s *Store) write(ctx context.Context, ops ...*pb.RequestOp) error {
	_, err := s.server.Txn(ctx, &pb.TxnRequest{Success: ops})
	return err
}

// take waits for a turn, which is given back by receiving from it.
func take(ctx context.Context, turn chan<- struct{}) error {
	select {
	case turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
