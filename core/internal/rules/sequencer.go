package rules

import (
	"crypto/sha256"
	"crypto/subtle"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

// maxCachedHolders is the most holders that a lock may have for checks of its sequencers to be cached.
const maxCachedHolders = 1024

var errStaleSequencer = api.Errorf(api.ErrStaleSequencer, "the sequencer is not valid: its hold on the lock is over")

// holdsFor returns the path of a sequencer's lock, which is "" in another cell, and the valid holds on it.
func (m *Master) holdsFor(sequencer string) (path string, holders []*handle, err error) {
	hold, err := api.Sequencer(sequencer).Hold()
	if err != nil {
		return "", nil, err
	}
	path, _ = m.canonical(hold.Path)
	if n := m.nodes[path]; n != nil {
		holders = m.holdersOf(n.state)
	}
	return path, holders, nil
}

func issuedTo(holders []*handle, sequencer string) bool {
	for _, h := range holders {
		if subtle.ConstantTimeCompare([]byte(h.GetHold().GetSequencer()), []byte(sequencer)) == 1 {
			return true
		}
	}
	return false
}

// requireSequencers is for a call about the node at path and its siblings, of which it may change some.
func (m *Master) requireSequencers(sequencers []string, path string, changes []string) error {
	elsewhere := map[string]int{}
	for _, sequencer := range sequencers {
		switch lock, holders, err := m.holdsFor(sequencer); {
		case err != nil:
			return err
		case lock != "" && !m.config.Place.Holds(lock):
			elsewhere[sequencer] = m.config.Place.Of(lock)
		case !issuedTo(holders, sequencer):
			return errStaleSequencer
		}
	}
	if len(elsewhere) == 0 {
		return nil
	}
	return m.requireElsewhere(elsewhere, path, changes)
}

func (m *Master) checkSequencer(c *Call, r *chubbyv1.CheckSequencerRequest) (*chubbyv1.CheckSequencerResponse, error) {
	path, holders, err := m.holdsFor(r.GetSequencer())
	if err != nil {
		return nil, err
	}
	if path == "" {
		return &chubbyv1.CheckSequencerResponse{}, nil
	}
	if err := m.permitRead(c, path); err != nil {
		return nil, err
	}
	response := &chubbyv1.CheckSequencerResponse{
		Valid:     issuedTo(holders, r.GetSequencer()),
		Cacheable: len(holders) <= maxCachedHolders && m.mayCacheRead(c, lease.Key{Path: path}),
	}
	if response.GetCacheable() {
		for _, h := range holders {
			digest := sha256.Sum256([]byte(h.GetHold().GetSequencer()))
			response.Digests = append(response.Digests, digest[:])
		}
	}
	return response, nil
}

func (m *Master) getSequencer(c *Call, r *chubbyv1.GetSequencerRequest) (*chubbyv1.GetSequencerResponse, error) {
	h, err := m.usable(c, r.GetHandle())
	if err != nil {
		return nil, err
	}
	if h.GetHold() == nil {
		return nil, errNotHeld
	}
	return &chubbyv1.GetSequencerResponse{Sequencer: h.GetHold().GetSequencer()}, nil
}

// setSequencer can replace a sequencer that has gone stale.
func (m *Master) setSequencer(c *Call, r *chubbyv1.SetSequencerRequest) (*chubbyv1.SetSequencerResponse, error) {
	h, err := m.ownHandle(c, r.GetHandle())
	if err != nil {
		return nil, err
	}
	if h.node == nil {
		return nil, errNodeDeleted
	}
	if err := m.requireSequencers([]string{r.GetSequencer()}, h.GetPath(), nil); err != nil {
		return nil, err
	}
	if h.RequiredSequencer = r.GetSequencer(); c.light == nil {
		m.saveHandle(h)
	}
	return &chubbyv1.SetSequencerResponse{}, nil
}
