package client

import (
	"context"
	"crypto/sha256"
	"errors"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
)

// entry is the answer to a read. It is never changed once it is made.
type entry struct {
	// absent is the error to give if the node does not exist.
	absent error
	// file.Stat has only the instance number beside a listing.
	file    File
	listing []DirEntry
	// digests are those of the lock's valid sequencers.
	digests   [][sha256.Size]byte
	cacheable bool
}

// size is roughly the memory that the entry keeps.
func (e *entry) size() int {
	const perChild = 200
	size := len(e.file.Contents) + len(e.digests)*sha256.Size
	for i := range e.listing {
		size += perChild + len(e.listing[i].Name)
	}
	return size
}

// query is a read of one kind at one place.
type query struct {
	place
	kind cache.Kind
	// sequencer is what a query of kind Holds asks about.
	sequencer api.Sequencer
}

// hit returns the cached answer, or nil. It makes no call and no allocation.
func (s *session) hit(kind cache.Kind, rest string) *entry {
	s.mu.Lock()
	e := s.hitLocked(kind, rest)
	s.mu.Unlock()
	return e
}

func (s *session) hitLocked(kind cache.Kind, rest string) *entry {
	e, ok := s.cache.Get(kind, rest)
	if !ok && kind == cache.Stat {
		e, ok = s.cache.Get(cache.Contents, rest)
	}
	if !ok {
		return nil
	}
	// The clock is read on every hit, and after the entry: a timer would not
	// have fired yet in a process that has just been woken from a pause.
	s.lastUsed = now()
	if !s.view.Trusted(s.lastUsed) {
		return nil
	}
	return e
}

// read answers a query by path, from the cache if it can.
func (c *Client) read(ctx context.Context, kind cache.Kind, path string, sequencer api.Sequencer) (*entry, error) {
	if p, ok := c.known(path); ok {
		if s := p.cacher(kind); s != nil {
			if e := s.hit(kind, p.rest); e != nil {
				return e, e.absent
			}
		}
	}
	p, err := c.route(ctx, path)
	if err != nil {
		return nil, err
	}
	e, err := query{p, kind, sequencer}.answer(ctx)
	if err != nil {
		return nil, err
	}
	return e, e.absent
}

// answer reads in whichever session is current, or in none if the cache is off.
func (q query) answer(ctx context.Context) (*entry, error) {
	if q.cell.client.config.CacheBytes <= 0 {
		return q.fetch(ctx, nil, false)
	}
	at, err := q.part(ctx, q.kind)
	if err != nil {
		return nil, err
	}
	return withSession(ctx, at, func(s *session) (*entry, error) { return s.read(ctx, q) })
}

// read fills the cache. A reader that finds a fill under way waits for it but
// takes its answer only from the cache: the fill began before the reader did,
// so its reply is current only if no invalidation has overtaken it.
func (s *session) read(ctx context.Context, q query) (*entry, error) {
	if !s.caches() {
		return q.fetch(ctx, s, false)
	}
	for waited := false; ; waited = true {
		s.mu.Lock()
		if e := s.hitLocked(q.kind, q.rest); e != nil {
			s.mu.Unlock()
			return e, nil
		}
		fill, mine := s.cache.Begin(q.kind, q.rest)
		s.mu.Unlock()
		if mine {
			return s.fill(ctx, q, fill)
		}
		if waited {
			return q.fetch(ctx, s, false)
		}
		select {
		case <-fill.Done():
		case <-ctx.Done():
			return nil, interrupted(ctx, nil)
		}
	}
}

func (s *session) fill(ctx context.Context, q query, fill *cache.Fill) (*entry, error) {
	e, err := q.fetch(ctx, s, true)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil && e.cacheable {
		s.cache.Finish(fill, e, e.size())
	} else {
		s.cache.Abandon(fill)
	}
	return e, err
}

// fetch asks the master, within session s if that is not nil.
func (q query) fetch(ctx context.Context, s *session, fill bool) (*entry, error) {
	at, err := q.part(ctx, q.kind)
	if err != nil {
		return nil, err
	}
	e, _, err := retry(ctx, at, s, func(m *link.Master) (*entry, error) {
		var call *chubbyv1.Call
		if s != nil {
			call = s.call(m, fill)
		}
		return q.send(ctx, m, call)
	})
	if missing, ok := errors.AsType[*api.Error](err); ok && missing.Kind == api.ErrNotFound {
		return &entry{absent: api.Errorf(api.ErrNotFound, "%q does not exist", q.path), cacheable: missing.Cacheable}, nil
	}
	return e, err
}

func (q query) send(ctx context.Context, m *link.Master, call *chubbyv1.Call) (*entry, error) {
	switch q.kind {
	case cache.Stat:
		r, err := m.GetStat(ctx, &chubbyv1.GetStatRequest{Call: call, Path: q.wire()})
		return &entry{file: File{Stat: statFromWire(r.GetStat())}, cacheable: r.GetCacheable()}, err
	case cache.Contents:
		r, err := m.GetContentsAndStat(ctx, &chubbyv1.GetContentsAndStatRequest{Call: call, Path: q.wire()})
		return &entry{file: File{string(r.GetContents()), statFromWire(r.GetStat())}, cacheable: r.GetCacheable()}, err
	case cache.Holds:
		return q.sendCheck(ctx, m, call)
	default:
		return q.sendList(ctx, m, call)
	}
}

func (q query) sendCheck(ctx context.Context, m *link.Master, call *chubbyv1.Call) (*entry, error) {
	r, err := m.CheckSequencer(ctx, &chubbyv1.CheckSequencerRequest{Call: call, Sequencer: string(q.sequencer)})
	e := &entry{cacheable: r.GetCacheable()}
	for _, digest := range r.GetDigests() {
		if len(digest) == sha256.Size {
			e.digests = append(e.digests, [sha256.Size]byte(digest))
		}
	}
	if r.GetValid() && !e.cacheable {
		e.digests = append(e.digests, sha256.Sum256([]byte(q.sequencer)))
	}
	return e, err
}

// sendList reads every page, and starts again if the directory is replaced meanwhile.
func (q query) sendList(ctx context.Context, m *link.Master, call *chubbyv1.Call) (*entry, error) {
	e := &entry{cacheable: true}
	for after := ""; ; {
		page, err := m.ReadDir(ctx, &chubbyv1.ReadDirRequest{Call: call, Path: q.wire(), After: after})
		if err != nil {
			return nil, err
		}
		if after != "" && page.GetInstance() != e.file.Stat.Instance {
			e, after = &entry{cacheable: true}, ""
			continue
		}
		e.file.Stat.Instance = page.GetInstance()
		e.cacheable = e.cacheable && page.GetCacheable()
		e.listing = appendEntries(e.listing, page)
		if !page.GetMore() || len(e.listing) == 0 {
			return e, nil
		}
		after = e.listing[len(e.listing)-1].Name
	}
}

func appendEntries(entries []DirEntry, page *chubbyv1.ReadDirResponse) []DirEntry {
	for _, child := range page.GetEntries() {
		entries = append(entries, DirEntry{child.GetName(), statFromWire(child.GetStat())})
	}
	return entries
}
