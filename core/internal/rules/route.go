package rules

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/question"
	"github.com/chubby/chubby/internal/timers"
)

// batchPatience is how long one of a proxy's questions may hold up those that travel with it.
const batchPatience = time.Second

// reach returns nil once this partition knows all that a call about a node, or about its listing, rests on.
func (m *Master) reach(path string, listing bool) error {
	place, what := m.config.Place, ""
	at := place.Of(path)
	if listing {
		at, what = place.OfChildren(path), "the listing of "
	}
	if at != place.Index {
		return api.Errorf(api.ErrInvalid, "%s%q is in partition %d, and this is partition %d", what, path, at, place.Index)
	}
	if err := m.pass(path, listing); err != nil {
		return err
	}
	return m.guard(path)
}

// mayWait reports whether a request that changes nothing can have to wait in a partition.
func (m *Master) mayWait(request proto.Message) bool {
	switch request.(type) {
	case *chubbyv1.GetContentsAndStatRequest, *chubbyv1.GetStatRequest, *chubbyv1.ReadDirRequest,
		*chubbyv1.GetSequencerRequest, *chubbyv1.CheckSequencerRequest, *chubbyv1.ReadRequest,
		*chubbyv1.ListLocksRequest, *chubbyv1.ListBlockersRequest, *chubbyv1.FollowRequest, *chubbyv1.ReopenRequest:
		return !m.config.Place.Whole()
	}
	return false
}

// prepare comes before each try of a call's handler.
func (m *Master) prepare(c *Call, request proto.Message) (err error) {
	place := m.config.Place
	if place.Whole() {
		return nil
	}
	if changesPolicy(request) && !place.HoldsPolicy() {
		return api.Errorf(api.ErrInvalid, "users and quotas are changed in partition %d, and this is partition %d", place.OfChildren(api.ACLDir), place.Index)
	}
	paths, listing := m.subjects(c, request)
	for i := 0; i < len(paths) && err == nil; i++ {
		err = m.reach(paths[i], listing)
	}
	return err
}

func changesPolicy(request proto.Message) bool {
	switch request.(type) {
	case *chubbyv1.AddUserRequest, *chubbyv1.RemoveUserRequest, *chubbyv1.SetQuotaRequest:
		return true
	}
	return false
}

// subjects returns the nodes that a request is about, or none if its handler will refuse it.
func (m *Master) subjects(c *Call, request proto.Message) (paths []string, listing bool) {
	given := m.placeOf(c, request)
	switch r := request.(type) {
	case *chubbyv1.CommitRequest:
		paths, _ = m.commitPaths(r)
		return paths, false
	case *chubbyv1.CheckSequencerRequest:
		given, _, _ = m.holdsFor(r.GetSequencer())
	case *chubbyv1.ReadDirRequest:
		h, _ := m.ownHandle(c, r.GetHandle()) // One that has no directory is refused here, for that.
		listing = r.GetHandle() == "" || h != nil && h.node != nil && h.node.stat().GetDirectory()
	case *chubbyv1.OpenRequest:
		listing = r.GetChildren()
	}
	if path, err := m.canonical(given); err == nil {
		paths = append(paths, path)
	}
	return paths, listing
}

// prepareQuestions returns for each question why it cannot be answered. One that
// needs a slow or absent partition is refused as retryable, so that the rest go on.
func (m *Master) prepareQuestions(c *Call, questions []*chubbyv1.Question) ([]error, error) {
	refusals := make([]error, len(questions))
	if m.config.Place.Whole() {
		return refusals, nil
	}
	t, blocked := m.trip(), false
	t.patience = 0
	c.giveUpAt = cmp.Or(c.giveUpAt, m.now.Mono+batchPatience)
	for i, q := range questions {
		path, _ := question.Path(q)
		if path, _ = m.canonical(path); path == "" {
			continue
		}
		err := m.reach(path, q.GetKind() == chubbyv1.Question_KIND_LISTING)
		if errors.Is(err, errBlocked) {
			blocked, err = true, api.Errorf(api.ErrUnavailable, "%q waits for another partition", path)
		}
		if refusals[i] = err; errors.Is(err, api.ErrUnavailable) {
			refusals[i] = &api.Error{Kind: api.ErrOverloaded, Message: err.Error(), RetryAfter: errandRetry}
		}
	}
	if blocked && m.now.Mono < c.giveUpAt {
		m.timers.Set(&timers.Timer{}, c.giveUpAt, func() { m.leases.Schedule(t.task) })
		return nil, errBlocked
	}
	return refusals, nil
}

// vetFollow comes before Master.Follow in a cell of several partitions, since the root may be another's.
// While that is down, a built-in directory can still be followed: a follower sees only the nodes that it may read.
func (m *Master) vetFollow(c *Call, r *chubbyv1.FollowRequest) (*chubbyv1.FollowResponse, error) {
	path, err := m.canonical(r.GetPath())
	if err != nil {
		return nil, err
	}
	m.trip().patience = 0 // A follower has its own.
	switch err := m.guard(path); {
	case errors.Is(err, api.ErrUnavailable) && slices.Contains(builtIn, path):
		return &chubbyv1.FollowResponse{}, nil
	case err != nil:
		return nil, err
	}
	return &chubbyv1.FollowResponse{}, m.permitAt(c.who.principal, toRead, path)
}
