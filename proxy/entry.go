package proxy

import (
	"cmp"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/identity"
)

const (
	whoIs       = chubbyv1.Question_KIND_UNSPECIFIED
	statOf      = chubbyv1.Question_KIND_STAT
	contentsOf  = chubbyv1.Question_KIND_CONTENTS
	listingOf   = chubbyv1.Question_KIND_LISTING
	sequencerOf = chubbyv1.Question_KIND_SEQUENCER

	// childBytes is what a child costs in a listing beside its encoding.
	childBytes = 350
)

// query is a question that has been checked.
type query struct {
	kind  chubbyv1.Question_Kind
	shown identity.Credentials
	// rest is the path after /ls/<cell>.
	rest, sequencer, after string
	limit                  uint32
	uncharged              bool
}

func (q *query) wire() *chubbyv1.Question {
	wire := &chubbyv1.Question{Kind: q.kind, Token: q.shown.Token, Certificate: q.shown.Certificate, After: q.after, Limit: q.limit, Uncharged: q.uncharged}
	if q.kind != whoIs {
		wire.Subject = cmp.Or(q.sequencer, api.Root+q.rest)
	}
	return wire
}

// entry is what the cache holds. The proxy has no copy of the rules of access:
// beside the answers it keeps what the master has shown by giving them, namely
// whose some credentials are, and that a principal is in an ACL. It serves an
// answer to whoever is known to be in each ACL that guards it.
type entry struct {
	answer *chubbyv1.Answer
	from   source
	// stamp is set in the entry that a directory's pages hang on, so that one invalidation puts them all out of reach.
	stamp uint64
}

// place is where an entry is kept. No path has a NUL, so the keys that do are apart from all nodes.
type place struct {
	kind cache.Kind
	key  string
}

func identityPlace(shown identity.Credentials) place {
	if shown.Token != "" {
		return place{cache.Stat, "\x00t" + shown.Token}
	}
	return place{cache.Stat, "\x00c" + shown.Certificate}
}

func rightPlace(principal, acl string) place {
	return place{cache.Stat, "\x00r" + principal + "\x00" + acl}
}

// personal returns the place of a listing that is for one principal alone.
func (at place) personal(principal string) place {
	return place{at.kind, "\x00p" + principal + "\x00" + at.key}
}

// placeOf finds no place for a page of a directory that has no stamp, unless it may make one.
func (p *part) placeOf(q query, create bool) (place, bool) {
	switch q.kind {
	case whoIs:
		return identityPlace(q.shown), true
	case statOf:
		return place{cache.Stat, q.rest}, true
	case contentsOf:
		return place{cache.Contents, q.rest}, true
	case sequencerOf:
		return place{cache.Holds, q.rest}, true
	default:
	}
	root, ok := p.cache.Get(cache.Listing, q.rest)
	if !ok && !create {
		return place{}, false
	}
	if !ok {
		p.serials++
		root = &entry{stamp: p.serials}
		p.cache.Put(cache.Listing, q.rest, root, 0)
	}
	return place{cache.Listing, fmt.Sprintf("\x00%d %d %s", root.stamp, q.limit, q.after)}, true
}

func (p *part) get(at place) *entry {
	if e, ok := p.cache.Get(at.kind, at.key); ok && e.from.stands() {
		return e
	}
	return nil
}

// lookUp returns the cached answer that the asker may have, or nil, and adds all that it rests on to grounds.
func (p *part) lookUp(q query, grounds []*entry) (*chubbyv1.Answer, []*entry) {
	who := p.get(identityPlace(q.shown))
	if who == nil {
		return nil, nil
	}
	if grounds = append(grounds, who); q.kind == whoIs {
		return who.answer, grounds
	}
	principal := who.answer.GetPrincipal()
	at, ok := p.placeOf(q, false)
	if !ok {
		return nil, nil
	}
	e := p.get(at)
	switch {
	case e == nil && q.kind == statOf:
		e = p.get(place{cache.Contents, q.rest})
	case q.kind == listingOf:
		e = cmp.Or(p.get(at.personal(principal)), e)
	}
	if e == nil {
		return nil, nil
	}
	for _, acl := range e.answer.GetAcls() {
		if acl == api.Everyone {
			continue
		}
		right := p.get(rightPlace(principal, acl))
		if right == nil {
			return nil, nil
		}
		grounds = append(grounds, right)
	}
	return e.answer, append(grounds, e)
}

// store keeps an answer that the master will invalidate, unless that has happened already.
func (p *part) store(f *flight, answer *chubbyv1.Answer, from source) {
	for _, acl := range answer.GetAcls() {
		if at := rightPlace(answer.GetPrincipal(), acl); acl != api.Everyone && p.get(at) == nil {
			p.cache.Put(at.kind, at.key, &entry{from: from}, 0)
		}
	}
	e, size := &entry{answer: answer, from: from}, proto.Size(answer)+childBytes*(1+len(answer.GetPage().GetEntries()))
	switch {
	case f.fill == nil:
	case !answer.GetPersonal():
		p.cache.Finish(f.fill, e, size)
	case p.cache.Abandon(f.fill):
		at := f.place.personal(answer.GetPrincipal())
		p.cache.Put(at.kind, at.key, e, size)
	}
}
