package proxy

import (
	"context"
	"slices"
	"strconv"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/subscription"
)

// serveIn has the master serve a call in a session that it knows, and own serve one in a light session.
func serveIn[R any](ctx context.Context, whole *Proxy, call *chubbyv1.Call,
	pass func(chubbyv1.ChubbyClient) (R, error), own func(*term, identity.Caller, *session) (R, error),
) (response R, err error) {
	t, from, err := whole.arrive(ctx)
	if err != nil {
		return response, err
	}
	p := t.part
	if !isLight(call.GetSession()) {
		shown, err := p.vouch(ctx, t, from)
		if err != nil {
			return response, err
		}
		p.counters.forwarded.Add(1)
		if response, err = pass(t.master.For(shown)); err != nil {
			err = t.passedBack(ctx, err)
		}
		return response, err
	}
	who, err := p.authenticate(ctx, t, from)
	if err != nil {
		return response, err
	}
	var s *session
	if p.do(func() { s, err = p.sessionOf(call.GetSession(), who) }); err != nil {
		return response, err
	}
	return own(t, from, s)
}

// handleName is a light session's name for a handle.
func handleName(w *watch) string { return strconv.FormatUint(w.Tag, 10) }

func (s *service) Close(ctx context.Context, r *chubbyv1.CloseRequest) (*chubbyv1.CloseResponse, error) {
	return serveIn(ctx, s.proxy, r.GetCall(),
		func(m chubbyv1.ChubbyClient) (*chubbyv1.CloseResponse, error) { return m.Close(ctx, r) },
		func(t *term, _ identity.Caller, in *session) (*chubbyv1.CloseResponse, error) {
			t.part.do(func() {
				if tag, err := strconv.ParseUint(r.GetHandle(), 10, 64); err == nil && in.subscriber != nil {
					t.part.closeWatches(in.subscriber, in.subscriber.find(tag))
				}
			})
			return &chubbyv1.CloseResponse{}, nil
		})
}

func (p *part) closeWatches(sub *subscriber, watches ...*watch) {
	for _, w := range watches {
		if w != nil {
			p.changes.remove(w)
		}
	}
	if len(sub.watches) == 0 && sub.subscriber == sub {
		p.unsubscribe(sub.session)
	}
}

func (s *service) Reopen(ctx context.Context, r *chubbyv1.ReopenRequest) (*chubbyv1.ReopenResponse, error) {
	return serveIn(ctx, s.proxy, r.GetCall(),
		func(m chubbyv1.ChubbyClient) (*chubbyv1.ReopenResponse, error) { return m.Reopen(ctx, r) },
		func(t *term, from identity.Caller, in *session) (*chubbyv1.ReopenResponse, error) {
			return t.reopen(ctx, from, in, r)
		})
}

func (t *term) readHandles(r *chubbyv1.ReopenRequest) (handles []subscription.Handle, err error) {
	if err := subscription.CheckCount(len(r.GetHandles())); err != nil {
		return nil, err
	}
	if !understood(r) || slices.ContainsFunc(r.GetHandles(), func(light *chubbyv1.LightHandle) bool { return !understood(light) }) {
		return nil, api.Errorf(api.ErrInvalid, "ReopenRequest has a field that this proxy does not know")
	}
	for _, light := range r.GetHandles() {
		rest, err := t.localPath(light.GetPath())
		if err != nil {
			return nil, err
		}
		h, err := subscription.Reopened(light, api.Root+rest)
		if err != nil {
			return nil, err
		}
		handles = append(handles, h)
	}
	return handles, nil
}

// reopen lists the handles, with the session's events held back, before it looks at
// their nodes. So whatever the look does not show is still to come.
func (t *term) reopen(ctx context.Context, from identity.Caller, s *session, r *chubbyv1.ReopenRequest) (response *chubbyv1.ReopenResponse, err error) {
	p := t.part
	handles, err := t.readHandles(r)
	if err != nil || len(handles) == 0 {
		return &chubbyv1.ReopenResponse{}, err
	}
	release, err := t.useChanges(ctx)
	defer release()
	if err != nil {
		return nil, err
	}
	var o *opening
	if p.do(func() { o, err = p.beginOpening(s, from, handles, r.GetResume()) }); err != nil {
		return nil, err
	}
	sights, _, err := t.look(ctx, from, o.watches, false)
	p.do(func() {
		o.sub.asking--
		if gone := func(w *watch) bool { return o.sub.find(w.Tag) != w }; err == nil && slices.ContainsFunc(o.watches, gone) {
			err = api.Errorf(api.ErrOverloaded, "a handle was closed while it was being reopened")
		}
		if err == nil {
			response = p.endOpening(o, sights)
		} else {
			p.abandonOpening(o)
		}
		p.catchUp(o.sub)
		p.startChecks()
	})
	return response, err
}

// opening is a Reopen that is under way.
type opening struct {
	sub *subscriber
	// watches has one for each of the request's handles, and since the version that it resumes after.
	watches []*watch
	since   []uint64
	resume  bool
	// began is the history's version before the look.
	began uint64
}

func (p *part) beginOpening(s *session, from identity.Caller, handles []subscription.Handle, resume bool) (*opening, error) {
	c := &p.changes
	if p.sessions[s.id] != s {
		return nil, errSessionOver
	}
	if s.subscriber == nil {
		s.subscriber = &subscriber{session: s}
		c.subscribers[s.subscriber] = struct{}{}
	}
	o := &opening{sub: s.subscriber, resume: resume, began: c.Published}
	for _, h := range handles {
		if !resume {
			h.After = max(h.After, c.Published)
		}
		w := o.sub.find(h.Tag)
		if w == nil {
			w = c.add(o.sub, h)
		}
		o.watches, o.since = append(o.watches, w), append(o.since, max(h.After, w.floor))
	}
	if err := subscription.CheckCount(len(o.sub.watches)); err != nil {
		p.abandonOpening(o)
		return nil, err
	}
	c.pause(o.sub)
	o.sub.from = from
	o.sub.asking++
	return o, nil
}

// abandonOpening keeps the handles that another copy of the call has opened.
func (p *part) abandonOpening(o *opening) {
	p.closeWatches(o.sub, slices.DeleteFunc(o.watches, func(w *watch) bool { return w.opened })...)
}

func (p *part) endOpening(o *opening, sights []sight) *chubbyv1.ReopenResponse {
	c, response := &p.changes, &chubbyv1.ReopenResponse{Handles: make([]string, len(o.watches))}
	var ended []*watch
	for i, w := range o.watches {
		seen, since := sights[i], min(o.since[i], c.Published)
		changes, kept := c.After(since)
		var deletion *chubbyv1.Change
		if seen.ending == subscription.HandleInvalid && o.resume {
			deletion = w.Deletion(changes)
		}
		switch {
		case deletion != nil: // It ends in its turn, after the events that it has missed.
			c.end(w, seen.ending, deletion.GetStat().GetVersion())
			if seen.readers = deletion.GetStat().GetAcl().GetRead(); seen.readers != api.Everyone && !slices.Contains(seen.acls, seen.readers) {
				w.Veiled.Cover(subscription.Span{To: w.Until})
			}
		case seen.ending != 0:
			response.Events, ended = w.Emit(response.Events, seen.ending, ""), append(ended, w)
			continue
		case !kept:
			response.Events, w.After = seen.differences(response.Events, w.Handle, since), max(w.After, o.began)
			changes, _ = c.After(o.began)
		}
		if o.resume || !w.Twin { // A twin's directory has its changes of rights as doubts from now on.
			w.Veiled.Cover(subscription.Span{To: w.Veil(changes, seen.readers)})
		}
		if response.Handles[i], w.opened = handleName(w), true; w.unsure == 0 {
			w.readers = seen.readers
		}
	}
	p.closeWatches(o.sub, ended...)
	return response
}
