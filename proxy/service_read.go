package proxy

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/question"
)

// readRequest is any request that reads.
type readRequest interface {
	proto.Message
	GetCall() *chubbyv1.Call
}

// serveRead answers a plain read by path. Anything else, such as a read by handle
// or a faulty request, goes to the master by pass, and is not cacheable.
func serveRead[R any](ctx context.Context, whole *Proxy, r readRequest, handle string, wire *chubbyv1.Question,
	pass func(*link.Master) (R, error), reply func(answer *chubbyv1.Answer, cacheable bool) R,
) (response R, err error) {
	t, who, err := whole.enter(ctx)
	if err != nil {
		return response, err
	}
	p, call := t.part, r.GetCall()
	q, plain := t.parse(wire, who.shown)
	plain = plain && handle == "" && understood(r) && understood(call) && call.GetNumber() == 0 && call.GetSlot() == 0 && call.GetIdempotency() == nil &&
		(call.GetEpoch() == t.master.Epoch || call.GetEpoch() == 0 && !call.GetCache()) && (call.GetSession() != "" || !call.GetCache())
	if call.GetSession() != "" {
		var s *session
		if p.do(func() { s, err = p.sessionOf(call.GetSession(), who) }); err != nil {
			return response, err
		}
		plain = plain && s != nil
	}
	if !plain {
		if call.GetSession() != "" && call.GetEpoch() != 0 {
			call.Cache = false
		}
		if isLight(call.GetSession()) {
			call.Session = ""
		}
		if response, err = pass(t.master.For(who.shown)); err != nil {
			err = t.passedBack(ctx, err)
		}
		return response, err
	}
	answer, depends, err := p.ask(ctx, t, &reader{who, call}, q)
	if err != nil {
		return response, err
	}
	if refusal := question.Err(answer); refusal != nil {
		refusal.Cacheable = depends != nil
		return response, refusal
	}
	return reply(answer, depends != nil), nil
}

func (s *service) GetContentsAndStat(ctx context.Context, r *chubbyv1.GetContentsAndStatRequest) (*chubbyv1.GetContentsAndStatResponse, error) {
	return serveRead(ctx, s.proxy, r, r.GetHandle(), &chubbyv1.Question{Kind: contentsOf, Subject: r.GetPath()},
		func(m *link.Master) (*chubbyv1.GetContentsAndStatResponse, error) {
			return m.GetContentsAndStat(ctx, r)
		},
		func(a *chubbyv1.Answer, cacheable bool) *chubbyv1.GetContentsAndStatResponse {
			return &chubbyv1.GetContentsAndStatResponse{Stat: a.GetStat(), Contents: a.GetContents(), Cacheable: cacheable}
		})
}

func (s *service) GetStat(ctx context.Context, r *chubbyv1.GetStatRequest) (*chubbyv1.GetStatResponse, error) {
	return serveRead(ctx, s.proxy, r, r.GetHandle(), &chubbyv1.Question{Kind: statOf, Subject: r.GetPath()},
		func(m *link.Master) (*chubbyv1.GetStatResponse, error) { return m.GetStat(ctx, r) },
		func(a *chubbyv1.Answer, cacheable bool) *chubbyv1.GetStatResponse {
			return &chubbyv1.GetStatResponse{Stat: a.GetStat(), Cacheable: cacheable}
		})
}

func (s *service) ReadDir(ctx context.Context, r *chubbyv1.ReadDirRequest) (*chubbyv1.ReadDirResponse, error) {
	return serveRead(ctx, s.proxy, r, r.GetHandle(), &chubbyv1.Question{Kind: listingOf, Subject: r.GetPath(), After: r.GetAfter(), Limit: r.GetLimit()},
		func(m *link.Master) (*chubbyv1.ReadDirResponse, error) { return m.ReadDir(ctx, r) },
		func(a *chubbyv1.Answer, cacheable bool) *chubbyv1.ReadDirResponse {
			page := a.GetPage()
			return &chubbyv1.ReadDirResponse{Entries: page.GetEntries(), More: page.GetMore(), Instance: page.GetInstance(), Cacheable: cacheable}
		})
}

func (s *service) CheckSequencer(ctx context.Context, r *chubbyv1.CheckSequencerRequest) (*chubbyv1.CheckSequencerResponse, error) {
	return serveRead(ctx, s.proxy, r, "", &chubbyv1.Question{Kind: sequencerOf, Subject: r.GetSequencer()},
		func(m *link.Master) (*chubbyv1.CheckSequencerResponse, error) { return m.CheckSequencer(ctx, r) },
		func(a *chubbyv1.Answer, cacheable bool) *chubbyv1.CheckSequencerResponse {
			return checked(a, r.GetSequencer(), cacheable)
		})
}
