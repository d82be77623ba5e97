package restfront

import (
	"context"
	"fmt"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/restv1"
)

// cursor is all that a converter must know of a session. The caller carries it, so any converter will do.
type cursor struct {
	// acknowledged counts the notices of epoch that the caller has had.
	epoch, acknowledged uint64
	// events is where a new master resumes the session's events.
	events uint64
}

const cursorFormat = "%d.%d.%d"

func (c cursor) String() string { return fmt.Sprintf(cursorFormat, c.epoch, c.acknowledged, c.events) }

func parseCursor(text string) (c cursor, err error) {
	if text == "" {
		return c, nil
	}
	if _, err := fmt.Sscanf(text, cursorFormat, &c.epoch, &c.acknowledged, &c.events); err != nil || c.String() != text {
		return c, api.Errorf(api.ErrInvalid, "the cursor %.100q is not one that a session or a keepalive has returned", text)
	}
	return c, nil
}

// KeepAlive renews when the request arrives, and again before a late answer, so
// that the caller always has two thirds of a lease in which to find another converter.
func (s service) KeepAlive(ctx context.Context, in *restv1.KeepAliveRequest) (*restv1.KeepAliveResponse, error) {
	r, arrived := requestOf(ctx), time.Now()
	from, err := parseCursor(in.GetCursor())
	if err != nil {
		return nil, err
	}
	if in.GetWaitMs() < 0 {
		return nil, api.Errorf(api.ErrInvalid, "waitMs is %d, and may not be negative", in.GetWaitMs())
	}
	if err := s.keepAlives.take(); err != nil {
		return nil, err
	}
	defer s.keepAlives.release()
	// The server's own stream may renew anyone's session, so the cell is asked
	// whose this is. Closing no handle does nothing, and no quota refuses it.
	if err := s.closeHandle(r, in.GetSession(), ""); err != nil {
		return nil, err
	}
	n := s.renewals.join(in.GetSession(), from)
	defer s.renewals.leave(n)

	renew := func() (grant, error) {
		ctx, cancel := s.callContext(r)
		defer cancel()
		return n.renew(ctx)
	}
	granted, err := renew()
	if err != nil {
		return nil, err
	}
	wait := granted.length.Milliseconds() / 3
	if in.WaitMs != nil {
		wait = min(wait, in.GetWaitMs())
	}
	if end := arrived.Add(time.Duration(wait) * time.Millisecond); time.Now().Before(end) && !n.hasNews() {
		held, cancel := context.WithDeadline(r.ctx, end)
		defer cancel()
		defer context.AfterFunc(s.stopping, cancel)()
		n.awaitNews(held)
		if granted, err = renew(); err != nil {
			return nil, err
		}
	}
	events, next := n.collect()
	return &restv1.KeepAliveResponse{
		SafeMs: safeMs(granted.sent.Sub(arrived) + granted.length),
		Cursor: next.String(), Events: events, FailedOver: from.epoch != 0 && next.epoch != from.epoch,
	}, nil
}
