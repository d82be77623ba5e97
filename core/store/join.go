package store

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
	"go.uber.org/zap"

	"github.com/chubby/chubby/internal/tlsfiles"
)

const (
	peerTimeout  = 2 * time.Second
	maxPeerReply = 1 << 20
	// joinTries is for a replica that has seen that it was added, and may then meet a slow moment.
	joinTries = 5
)

// view is a running replica's idea of its cell.
type view struct {
	address string
	cluster string
	members []Member
}

// at returns the member with a peer address, or the zero Member.
func (v view) at(address string) Member {
	if i := slices.IndexFunc(v.members, func(m Member) bool { return m.PeerAddress == address }); i >= 0 {
		return v.members[i]
	}
	return Member{}
}

func (v view) addresses() map[string]string {
	members := map[string]string{}
	for _, m := range v.members {
		members[m.Name] = m.PeerAddress
	}
	return members
}

// planFirstStart has an empty replica join the cell that has added it. Otherwise it is
// to found one, unless a replica that it lists shows that that would be a second cell.
func planFirstStart(config Config, settings *embed.Config) error {
	for try := 1; ; try++ {
		views, trouble := askPeers(context.Background(), config)
		cell, err := admission(config, views, trouble)
		switch {
		case err == nil:
			settings.ClusterState, settings.InitialCluster = embed.ClusterStateFlagExisting, memberList(cell.addresses(), config.scheme()+"://")
			return nil
		case !config.Join:
			return mayFound(config, settings, views, err)
		case try == joinTries:
			return err
		}
	}
}

// admission returns the view of the cell that has added this replica and waits for it, or why there is none.
func admission(config Config, views []view, trouble error) (view, error) {
	address := config.Members[config.Name]
	err := fmt.Errorf("no member answers: %w", trouble)
	if len(views) > 0 {
		err = fmt.Errorf("the cell has no member at %s; add it with 'chubbyctl member add' or 'member replace'", address)
	}
	for _, v := range views {
		self := v.at(address)
		hasRun := func(other view) bool { m := other.at(address); return m.ID == self.ID && m.Address != "" }
		switch {
		case self.ID == 0:
		case slices.ContainsFunc(views, hasRun):
			err = cannotRejoin(config)
		case !self.Learner:
			err = fmt.Errorf("the member at %s is one of the cell's founders, and has never started; start it as they were, or replace it", address)
		case self.Name != config.Name:
			return view{}, fmt.Errorf("the cell has added %s as %q, not %q", address, self.Name, config.Name)
		case self.ID != NewID(config.Cell, config.Name, uint32(self.ID)):
			return view{}, fmt.Errorf("the cell that has added this replica is not named %q", config.Cell)
		default:
			return v, nil
		}
	}
	return view{}, err
}

// mayFound is given why the replica cannot join.
func mayFound(config Config, settings *embed.Config, views []view, notAdmitted error) error {
	urls, err := types.NewURLsMap(settings.InitialCluster)
	if err != nil {
		return err
	}
	founded, err := membership.NewClusterFromURLsMap(zap.NewNop(), settings.InitialClusterToken, urls)
	if err != nil {
		return err
	}
	for _, v := range views {
		self := v.at(config.Members[config.Name])
		switch {
		case self.Learner:
			return notAdmitted
		case v.cluster != founded.ID().String():
			return fmt.Errorf("the replica at %s is in another cell than this one would found (its members are %s): founders need the same members, "+
				"cell name and backup, if any; to enter a running cell, use 'chubbyctl member add' or 'member replace', and --join", v.address, memberList(v.addresses(), ""))
		case self.Address != "", self.ID == 0 && slices.ContainsFunc(v.members, func(m Member) bool { return m.Address != "" }):
			return cannotRejoin(config)
		}
	}
	return nil
}

// refuseLoneSettings is for a replica that has been joined by others. With a list of
// one it would have nobody to ask after losing its disk, and would found a second cell.
func (s *Store) refuseLoneSettings() error {
	cell := view{members: s.Members()}
	if len(s.config.Members) > 1 || !slices.ContainsFunc(cell.members, func(m Member) bool { return m.ID != s.ID() && !m.Learner }) {
		return nil
	}
	return fmt.Errorf("replica %q is no longer alone, and with these settings it would found a second cell if it lost its disk; start it with --join --members %s",
		s.config.Name, memberList(cell.addresses(), ""))
}

// Its vote would count, though it has forgotten what it acknowledged.
func cannotRejoin(config Config) error {
	return fmt.Errorf("replica %q has been part of this cell, but data directory %q is empty; it cannot rejoin without its data, until 'chubbyctl member replace' has made it a new member", config.Name, config.Dir)
}

// askPeers returns the views of the listed replicas that answer, and why one did not.
func askPeers(ctx context.Context, config Config) (views []view, trouble error) {
	trouble = errors.New("no other is listed")
	var mu sync.Mutex
	var asking sync.WaitGroup
	for name, address := range config.Members {
		if name == config.Name {
			continue
		}
		asking.Go(func() {
			var members []*membership.Member
			header, err := getFromPeer(ctx, config, address, "/members", &members)
			if err == nil && slices.Contains(members, nil) {
				err = errors.New("its list of members is damaged")
			}
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				trouble = fmt.Errorf("%s: %w", address, err)
				return
			}
			views = append(views, view{address, header.Get("X-Etcd-Cluster-ID"), membersOf(members)})
		})
	}
	asking.Wait()
	return views, trouble
}

// getFromPeer reads a page of JSON from a peer port.
func getFromPeer[T any](ctx context.Context, config Config, address, page string, into *T) (http.Header, error) {
	transport := &http.Transport{DisableKeepAlives: true}
	if config.PeerTLS.Cert != "" {
		source, err := tlsfiles.Open(config.PeerTLS, config.Logger)
		if err != nil {
			return nil, err
		}
		transport.TLSClientConfig = anyReplica(source.Client())
	}
	ctx, cancel := context.WithTimeout(ctx, peerTimeout)
	defer cancel()
	target := config.peerURL(address)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String()+page, nil)
	if err != nil {
		return nil, err
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("it answers with the status %d", response.StatusCode)
	}
	return response.Header, json.NewDecoder(io.LimitReader(response.Body, maxPeerReply)).Decode(into)
}

// anyReplica accepts a certificate of the replicas' own CA whatever names it
// has, since DNS gives a spare's IP address and its certificate may not.
func anyReplica(config *tls.Config) *tls.Config {
	config.InsecureSkipVerify = true
	config.VerifyConnection = func(state tls.ConnectionState) error {
		options := x509.VerifyOptions{Roots: config.RootCAs, Intermediates: x509.NewCertPool()}
		for _, certificate := range state.PeerCertificates[1:] {
			options.Intermediates.AddCert(certificate)
		}
		_, err := state.PeerCertificates[0].Verify(options)
		return err
	}
	return config
}
