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
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"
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
	Members map[string]string
	// PeerListen may be empty for a lone member.
	PeerListen string
	// PeerTLS, if set, has replicas accept only each other's certificates.
	PeerTLS tlsfiles.Files
	// Advertise is where this replica serves clients.
	Advertise string
	Logger    *slog.Logger
}

// Store is an open data directory and the etcd member that runs in it.
type Store struct {
	config Config
	lock   *fileutil.LockedFile
	etcd   *embed.Etcd
	server *etcdserver.EtcdServer
	// diskFull is about this replica's disk, and tight about any replica's.
	diskFull, tight atomic.Bool
	// counted is when CheckDisk last had the database count its free pages.
	counted time.Time
	// releasedUpTo is the newest log file when ReportDisk last had older ones released.
	releasedUpTo string
}

// Open starts the member. It does not wait for a quorum.
func Open(config Config) (*Store, error) {
	lock, err := claimDirectory(config)
	if err != nil {
		return nil, err
	}
	etcd, err := start(config)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	s := &Store{config: config, lock: lock, etcd: etcd, server: etcd.Server}
	if err := markStarted(config); err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", config.Dir, err), s.Close())
	}
	return s, nil
}

func start(config Config) (etcd *embed.Etcd, err error) {
	defer func() { // etcd reports damaged files by panicking.
		if cause := recover(); cause != nil {
			err = fmt.Errorf("data directory %q cannot be opened and may be damaged: %v", config.Dir, cause)
		}
	}()
	etcd, err = embed.StartEtcd(etcdConfig(config))
	switch {
	case err == nil:
		return etcd, nil
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("cannot listen for replicas on %s: the address is already in use", config.PeerListen)
	case strings.Contains(err.Error(), "has already been bootstrapped"):
		return nil, fmt.Errorf("replica %q has been part of this cell, but data directory %q is empty; it cannot rejoin without its data", config.Name, config.Dir)
	default:
		return nil, fmt.Errorf("cannot start the replica in %q: %w", config.Dir, err)
	}
}

func etcdConfig(config Config) *embed.Config {
	c := embed.NewConfig()
	scheme := "http"
	if files := config.PeerTLS; files.Cert != "" {
		// The CA is the replicas' own, so its signature is enough, whatever address a call comes from.
		scheme, c.PeerTLSInfo = "https", transport.TLSInfo{
			CertFile: files.Cert, KeyFile: files.Key, TrustedCAFile: files.CA, ClientCertAuth: true, SkipClientSANVerify: true,
		}
	}
	urls := func(address string) []url.URL { return []url.URL{{Scheme: scheme, Host: address}} }
	c.Name, c.Dir = config.Name, filepath.Join(config.Dir, etcdDir)
	c.ListenPeerUrls, c.AdvertisePeerUrls = urls(config.PeerListen), urls(config.Members[config.Name])
	if config.PeerListen == "" {
		c.ListenPeerUrls = nil
	}
	// etcd replicates the advertised address for us, and takes it as the sign
	// that a member has run before and must not return with an empty disk.
	c.ListenClientUrls, c.AdvertiseClientUrls = nil, []url.URL{{Scheme: "http", Host: config.Advertise}}
	c.InitialCluster, c.InitialClusterToken = memberList(config.Members, scheme+"://"), "chubby-"+config.Cell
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

// Member is a replica of the cell.
type Member struct {
	Name string
	// Address is where it serves clients, or "" if it has never run.
	Address string
}

// Members returns the replicas.
func (s *Store) Members() []Member {
	var members []Member
	for _, m := range s.server.Cluster().Members() {
		member := Member{Name: m.Name}
		if len(m.ClientURLs) > 0 {
			member.Address = strings.TrimPrefix(m.ClientURLs[0], "http://")
		}
		members = append(members, member)
	}
	return members
}

// HandOver makes the named replica the raft leader, if this one is.
func (s *Store) HandOver(ctx context.Context, to string) error {
	for _, m := range s.server.Cluster().Members() {
		if m.Name == to && s.IsLeader() {
			return s.server.MoveLeader(ctx, uint64(s.server.MemberID()), uint64(m.ID))
		}
	}
	return nil
}

// Hash returns a hash of all that this member stores, and the revision it was
// taken at. Members at one revision have one hash.
func (s *Store) Hash(ctx context.Context) (hash uint64, revision int64, err error) {
	r, err := s.local(ctx, "\x00", "\x00")
	if err != nil {
		return 0, 0, err
	}
	digest := xxhash.New()
	for _, kv := range r.GetKvs() {
		_, _ = fmt.Fprintf(digest, "%d:%s%d:", len(kv.GetKey()), kv.GetKey(), len(kv.GetValue()))
		_, _ = digest.Write(kv.GetValue())
	}
	return digest.Sum64(), r.GetHeader().GetRevision(), nil
}

// local reads this member's own copy of the keys from first up to end, or of first alone if end is "".
func (s *Store) local(ctx context.Context, first, end string) (*pb.RangeResponse, error) {
	return s.server.Range(ctx, &pb.RangeRequest{Key: []byte(first), RangeEnd: []byte(end), Serializable: true})
}
