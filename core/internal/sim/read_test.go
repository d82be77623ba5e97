package sim

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"path"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
)

type query struct {
	kind cache.Kind
	path string
	// sequencer is what a query of kind Holds asks about.
	sequencer string
}

// key is the path as the cache knows it.
func (q query) key() string { return strings.TrimPrefix(q.path, api.Root) }

func (q query) request(call *chubbyv1.Call) proto.Message {
	switch q.kind {
	case cache.Stat:
		return &chubbyv1.GetStatRequest{Call: call, Path: q.path}
	case cache.Contents:
		return &chubbyv1.GetContentsAndStatRequest{Call: call, Path: q.path}
	case cache.Holds:
		return &chubbyv1.CheckSequencerRequest{Call: call, Sequencer: q.sequencer}
	default:
		return &chubbyv1.ReadDirRequest{Call: call, Path: q.path}
	}
}

// answer is what a read returned. Its response is nil if the node does not exist.
type answer struct {
	query
	response proto.Message
}

// trueAt reports whether the answer is right for the cell as of a version.
func (a *answer) trueAt(l *ledger, version uint64) bool {
	s := l.at(a.path, version)
	switch r := a.response.(type) {
	case *chubbyv1.GetStatResponse:
		return s != nil && proto.Equal(r.GetStat(), s.GetStat())
	case *chubbyv1.GetContentsAndStatResponse:
		return s != nil && bytes.Equal(r.GetContents(), s.GetContents()) && proto.Equal(r.GetStat(), s.GetStat())
	case *chubbyv1.ReadDirResponse:
		return s != nil && r.GetInstance() == s.GetStat().GetInstance() &&
			slices.EqualFunc(r.GetEntries(), l.childrenAt(a.path, version), func(e *chubbyv1.DirEntry, child *state) bool {
				return e.GetName() == path.Base(child.GetPath()) && e.GetStat().GetVersion() == child.GetStat().GetVersion()
			})
	case *chubbyv1.CheckSequencerResponse:
		var valid []string
		if s != nil {
			valid = s.sequencers
		}
		return r.GetValid() == slices.Contains(valid, a.sequencer) && (!r.GetCacheable() ||
			slices.EqualFunc(r.GetDigests(), valid, func(digest []byte, sequencer string) bool {
				return [sha256.Size]byte(digest) == sha256.Sum256([]byte(sequencer))
			}))
	default:
		return s == nil
	}
}

func (s *session) readSomething() {
	w := s.client.w
	q := query{kind: pick(w, cache.Stat, cache.Contents, cache.Contents, cache.Listing, cache.Holds)}
	switch q.kind {
	case cache.Listing:
		q.path = pick(w, dirPath, dirPath, groupPath, api.Root)
	case cache.Holds:
		if q.sequencer = w.someSequencer(); q.sequencer == "" {
			return
		}
		q.path = lockOf(q.sequencer)
	default:
		q.path = pick(w, everyPath...)
	}
	switch {
	case !s.client.caches:
		s.client.fetch(q, nil, nil)
	case s.hit(q.kind, q.path):
	default:
		// A reader that finds a fill under way asks for itself.
		fill, mine := s.cache.Begin(q.kind, q.key())
		if !mine {
			fill = nil
		}
		s.client.fetch(q, s, fill)
	}
}

// hit reports whether the cache would answer a read now. What it would answer must be the very latest.
func (s *session) hit(kind cache.Kind, name string) bool {
	w := s.client.w
	a, ok := s.cache.Get(kind, query{path: name}.key())
	if !ok || !s.trusted() {
		return false
	}
	if !a.trueAt(w.ledger, w.ledger.version()) {
		w.failf("the cache of %s is stale at version %d: for %s it has %T %v", s.client.name, w.ledger.version(), name, a.response, a.response)
	}
	w.count("reads from a cache")
	return true
}

// auditCache tries every read that a change to the path could have made stale.
func (s *session) auditCache(name string) {
	for _, kind := range []cache.Kind{cache.Stat, cache.Contents, cache.Holds, cache.Listing} {
		s.hit(kind, name)
	}
	if name != api.Root {
		s.hit(cache.Listing, path.Dir(name))
	}
}

// fetch asks the master, within session s unless that is nil. The answer must
// have been true at some moment during the call.
func (c *client) fetch(q query, s *session, fill *cache.Fill) {
	w := c.w
	from, askedAt := w.ledger.version(), w.now
	c.start(&call{
		session: s,
		request: func(epoch uint64) proto.Message {
			if s == nil {
				return q.request(nil)
			}
			return q.request(&chubbyv1.Call{Session: s.id, Epoch: epoch, Cache: fill != nil && s.view.Epoch() == epoch})
		},
		done: func(response proto.Message, err error) {
			w.expect(err, api.ErrNotFound, api.ErrSessionExpired, api.ErrOutcomeUnknown)
			if err != nil && !errors.Is(err, api.ErrNotFound) {
				return // The end of the session has flushed its fills.
			}
			a := &answer{q, response}
			for version := w.ledger.version(); !a.trueAt(w.ledger, version); version-- {
				if version == from {
					w.failf("%s read %s between versions %d and %d, and got what was true at none: %T %v", c.name, q.path, from, w.ledger.version(), response, response)
				}
			}
			w.count("reads from the master")
			if r, ok := response.(*chubbyv1.CheckSequencerResponse); ok && !r.GetValid() {
				w.count("sequencers found stale")
			}
			// Only a cacher or a stalled master may hold up an expiry.
			if r, ok := response.(interface{ GetStat() *chubbyv1.Stat }); ok && w.weather.gentle && w.weather.cachers == 0 {
				if at := r.GetStat().GetExpiresUnixMs(); at != 0 && at < unixMs(askedAt-maxSkew)-2 {
					w.failf("%s read %s %d ms after its expiry", c.name, q.path, unixMs(askedAt)-at)
				}
			}
			if fill != nil {
				s.finishFill(fill, a, err)
			}
		},
	})
}

func (s *session) finishFill(fill *cache.Fill, a *answer, err error) {
	var cacheable bool
	if absent, ok := errors.AsType[*api.Error](err); ok {
		cacheable = absent.Cacheable
	} else if r, ok := a.response.(interface{ GetCacheable() bool }); ok {
		cacheable = r.GetCacheable()
	}
	if !cacheable {
		s.client.w.count("reads not cacheable because a writer waits")
		s.cache.Abandon(fill)
		return
	}
	select {
	case <-fill.Done():
		s.client.w.count("fills overtaken")
	default:
	}
	s.cache.Finish(fill, a, 0)
	s.hit(a.kind, a.path)
}
