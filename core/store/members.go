package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
)

// What the cell has noted of a member is under its id, after one of these.
const (
	markPrefix     = "mark/"
	divergedPrefix = markPrefix + "diverged/"
	replacesPrefix = markPrefix + "replaces/"
)

// ID is a member's, and is never used again in its cell.
type ID uint64

func (id ID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// parseID gives 0, which no member has, for what is not an id.
func parseID(text string) ID {
	id, _ := strconv.ParseUint(text, 16, 64)
	return ID(id)
}

// NewID returns the id of a member that is to be added. Half of it stands for
// the two names, so that a replica started with others can tell before it joins.
func NewID(cell, name string, nonce uint32) ID {
	return ID(xxhash.Sum64String(cell+"/"+name)<<32 | uint64(nonce))
}

// Member is a replica of the cell.
type Member struct {
	ID   ID
	Name string
	// PeerAddress is where the other replicas reach it.
	PeerAddress string
	// Address is where it serves clients, or "" if it has never run.
	Address string
	// Learner means that it gets the log, but has no vote.
	Learner bool
}

func membersOf(all []*membership.Member) []Member {
	host := func(urls []string) string {
		if len(urls) > 0 {
			if parsed, err := url.Parse(urls[0]); err == nil {
				return parsed.Host
			}
		}
		return ""
	}
	members := make([]Member, len(all))
	for i, m := range all {
		members[i] = Member{ID: ID(m.ID), Name: m.Name, PeerAddress: host(m.PeerURLs), Address: host(m.ClientURLs), Learner: m.IsLearner}
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}

// ID returns this member's.
func (s *Store) ID() ID { return ID(s.server.MemberID()) }

// Members returns the replicas, in the order of their names.
func (s *Store) Members() []Member { return membersOf(s.server.Cluster().Members()) }

// Removed reports whether a member has been removed, as far as this one knows.
func (s *Store) Removed(id ID) bool {
	cluster, ok := s.server.Cluster().(*membership.RaftCluster)
	return ok && cluster.IsIDRemoved(types.ID(id))
}

// HandOver makes the named replica the raft leader, if this one is.
func (s *Store) HandOver(ctx context.Context, to string) error {
	for _, m := range s.Members() {
		if m.Name == to && s.IsLeader() {
			return s.server.MoveLeader(ctx, uint64(s.ID()), uint64(m.ID))
		}
	}
	return nil
}

// HasPeerPort reports whether other replicas can reach this one.
func (s *Store) HasPeerPort() bool { return s.config.PeerListen != "" }

// AddLearner adds a member that has no vote. It is to take the place of replaces, unless that is 0.
func (s *Store) AddLearner(ctx context.Context, m Member, replaces ID) error {
	if err := s.settle(ctx); err != nil {
		return err
	}
	if replaces != 0 { // First, so that the next master never finds the learner without it.
		if err := s.write(ctx, put(replacesPrefix+m.ID.String(), []byte(replaces.String()))); err != nil {
			return err
		}
	}
	_, err := s.server.AddMember(ctx, s.etcdMember(m.ID, m.Name, m.PeerAddress, true))
	return err
}

func (s *Store) etcdMember(id ID, name, address string, learner bool) membership.Member {
	peer := s.config.peerURL(address)
	return membership.Member{
		ID:             types.ID(id),
		RaftAttributes: membership.RaftAttributes{PeerURLs: []string{peer.String()}, IsLearner: learner},
		Attributes:     membership.Attributes{Name: name},
	}
}

// settle fixes a lone replica where it now is, since it has been free to move.
func (s *Store) settle(ctx context.Context) error {
	if id, err := readIdentity(s.config.Dir); err != nil || !id.alone() {
		return err
	}
	if _, err := s.server.UpdateMember(ctx, s.etcdMember(s.ID(), s.config.Name, s.config.Members[s.config.Name], false)); err != nil {
		return err
	}
	return updateIdentity(s.config.Dir, func(id *identity) {
		id.Members, id.PeerTLS, id.Grown = s.config.Members, s.config.PeerTLS.Cert != "", true
	})
}

// Promote gives a learner its vote.
func (s *Store) Promote(ctx context.Context, id ID) error {
	_, err := s.server.PromoteMember(ctx, uint64(id))
	return err
}

// Remove removes a member, and does not ask whether a quorum will be left.
func (s *Store) Remove(ctx context.Context, m Member) error {
	if _, err := s.server.RemoveMember(ctx, uint64(m.ID)); err != nil {
		return err
	}
	return s.write(ctx, remove(divergedPrefix+m.ID.String(), ""), remove(replacesPrefix+m.ID.String(), ""), remove(fullPrefix+m.Name, ""))
}

// ErrDiverged is why a replica whose checksum has differed does not become master.
var ErrDiverged = errors.New("this replica's data differs from the majority's; replace it")

// Marks is what the cell has noted of its members. It may name some that are no longer members, or never were.
type Marks struct {
	Diverged map[ID]bool
	// Replaces gives, for a new member, the one whose place it is to take.
	Replaces map[ID]ID
}

// Marks returns those that this member has applied.
func (s *Store) Marks(ctx context.Context) (Marks, error) {
	marks := Marks{Diverged: map[ID]bool{}, Replaces: map[ID]ID{}}
	r, err := s.local(ctx, markPrefix, endOf(markPrefix))
	for _, kv := range r.GetKvs() {
		if id, ok := strings.CutPrefix(string(kv.GetKey()), divergedPrefix); ok {
			marks.Diverged[parseID(id)] = true
		} else if id, ok := strings.CutPrefix(string(kv.GetKey()), replacesPrefix); ok {
			marks.Replaces[parseID(id)] = parseID(string(kv.GetValue()))
		}
	}
	return marks, err
}

// SetDiverged marks each member that is given as true, and clears each given as false.
// It does not compare the epoch, which a replica that has diverged may hold wrongly.
func (s *Store) SetDiverged(ctx context.Context, diverged map[ID]bool) error {
	var ops []*pb.RequestOp
	for id, marked := range diverged {
		if marked {
			ops = append(ops, put(divergedPrefix+id.String(), nil))
		} else {
			ops = append(ops, remove(divergedPrefix+id.String(), ""))
		}
	}
	return s.write(ctx, ops...)
}
