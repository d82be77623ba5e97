package restfront

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
)

// cursor is all that a converter must know of a session. The caller carries it, so any converter will do.
type cursor struct {
	// acknowledged counts the notices of epoch that the caller has had.
	epoch, acknowledged uint64
	// events is where a new master resumes the session's events.
	events uint64
}

const (
	cursorFormat    = "%d.%d.%d"
	cursorSeparator = "-"
)

func (c cursor) String() string { return fmt.Sprintf(cursorFormat, c.epoch, c.acknowledged, c.events) }

func parseCursor(text string) (c cursor, err error) {
	if text == "" {
		return c, nil
	}
	if _, err := fmt.Sscanf(text, cursorFormat, &c.epoch, &c.acknowledged, &c.events); err != nil || c.String() != text {
		return c, badCursor(text)
	}
	return c, nil
}

func badCursor(text string) error {
	return api.Errorf(api.ErrInvalid, "the cursor %.100q is not one that a session or a keepalive has returned", text)
}

// parseCursors returns one for each of so many parts of a session.
func parseCursors(text string, parts int) ([]cursor, error) {
	cursors, texts := make([]cursor, parts), strings.SplitN(text, cursorSeparator, parts)
	if text != "" && len(texts) != parts {
		return nil, badCursor(text)
	}
	for i, each := range texts {
		var err error
		if cursors[i], err = parseCursor(each); err != nil {
			return nil, badCursor(text)
		}
	}
	return cursors, nil
}

func joinCursors(cursors []cursor) string {
	texts := make([]string, len(cursors))
	for i, c := range cursors {
		texts[i] = c.String()
	}
	return strings.Join(texts, cursorSeparator)
}

func (s service) KeepAlive(ctx context.Context, in *restv1.KeepAliveRequest) (*restv1.KeepAliveResponse, error) {
	k := &keepAlive{Server: s.Server, request: requestOf(ctx), arrived: time.Now(), waitMs: *cmp.Or(in.WaitMs, new(int64(math.MaxInt64)))}
	if k.waitMs < 0 {
		return nil, api.Errorf(api.ErrInvalid, "waitMs is %d, and may not be negative", k.waitMs)
	}
	targets, err := s.targetsOf(k.request, in.GetSession())
	if err != nil {
		return nil, err
	}
	cursors, err := parseCursors(in.GetCursor(), len(targets))
	if err != nil {
		return nil, err
	}
	if err := s.keepAlives.take(); err != nil {
		return nil, err
	}
	defer s.keepAlives.release()
	k.held, k.release = context.WithCancel(k.request.ctx)
	defer k.release()
	defer context.AfterFunc(s.stopping, k.release)()
	k.unready.Store(int64(len(targets)))
	k.ready = make(chan struct{})

	parts := make([]renewed, len(targets))
	if err := eachAtOnce(targets, func(i int, at target) (err error) {
		parts[i], err = k.serve(at, cursors[i])
		return err
	}); err != nil {
		return nil, err
	}
	response := &restv1.KeepAliveResponse{SafeMs: math.MaxInt64}
	for i, part := range parts {
		response.SafeMs = min(response.GetSafeMs(), safeMs(part.sent.Sub(k.arrived)+part.length))
		response.Events = append(response.Events, part.events...)
		response.FailedOver = response.GetFailedOver() || cursors[i].epoch != 0 && part.next.epoch != cursors[i].epoch
		cursors[i] = part.next
	}
	response.Cursor = joinCursors(cursors)
	return response, nil
}

// keepAlive is one request, which renews each part of a session.
type keepAlive struct {
	*Server
	request *request
	arrived time.Time
	waitMs  int64
	// held ends when there is a reason to answer.
	held    context.Context
	release context.CancelFunc
	// ready is closed when no part is left to wait for.
	ready   chan struct{}
	unready atomic.Int64
}

// renewed is one part's share of the answer.
type renewed struct {
	grant
	events []*chubbyv1.Event
	next   cursor
}

// serve renews when the request arrives, and again before a late answer, so
// that the caller always has two thirds of a lease in which to find another converter.
func (k *keepAlive) serve(at target, from cursor) (part renewed, err error) {
	finish := sync.OnceFunc(func() {
		if k.release(); k.unready.Add(-1) == 0 {
			close(k.ready)
		}
	})
	defer finish()
	// The server's own stream may renew anyone's session, so the cell is asked
	// whose this is. Closing no handle does nothing, and no quota refuses it.
	if err := k.closeHandle(k.request, at.locate, ""); err != nil {
		return part, err
	}
	n := k.renewals.join(k.request.client.Links().Links()[at.partition], at, from)
	defer k.renewals.leave(n)
	renew := func() (grant, error) {
		ctx, cancel := k.callContext(k.request)
		defer cancel()
		return n.renew(ctx)
	}
	if part.grant, err = renew(); err != nil {
		return part, err
	}
	wait := min(part.length.Milliseconds()/3, k.waitMs)
	if end := k.arrived.Add(time.Duration(wait) * time.Millisecond); time.Now().Before(end) && !n.hasNews() {
		held, cancel := context.WithDeadline(k.held, end)
		defer cancel()
		n.awaitNews(held)
		part.grant, err = renew()
	}
	// A partition that is slow to answer must not cost the session its lease in another.
	for finish(); err == nil; part.grant, err = renew() {
		select {
		case <-k.ready:
			part.events, part.next = n.collect()
			return part, nil
		case <-time.After(max(part.length/3, resendAfter)):
		}
	}
	return part, err
}
