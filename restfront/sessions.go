package restfront

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
)

// safeMs shortens a time by what the caller's clock may lose against the master's.
func safeMs(d time.Duration) int64 { return d.Milliseconds() * (100 - lease.DriftPercent) / 100 }

// joinPatience is how long a new session waits for a partition without a master, before it does without that.
const joinPatience = 3 * time.Second

// reachable returns the partitions in which a session can be made: those with a master, or else all.
func reachable(ctx context.Context, links []*link.Link) (targets []target) {
	if len(links) > 1 {
		_ = eachAtOnce(links, func(_ int, l *link.Link) error {
			_, err := l.Master(ctx, joinPatience)
			return err
		})
	}
	var all []target
	for index, l := range links {
		if all = append(all, target{partition: index}); l.Connected() {
			targets = append(targets, all[index])
		}
	}
	if targets == nil {
		return all
	}
	return targets
}

func (s service) CreateSession(ctx context.Context, in *restv1.CreateSessionRequest) (*restv1.Session, error) {
	r, arrived := requestOf(ctx), time.Now()
	links, err := s.links(r)
	if err != nil {
		return nil, err
	}
	targets := reachable(r.ctx, links)
	ids, cursors := make([]string, len(links)), make([]cursor, len(targets))
	leases, safe := make([]int64, len(targets)), make([]int64, len(targets))
	err = eachAtOnce(targets, func(i int, to target) error {
		var waited time.Duration
		created, err := ask(s.Server, r, to.locate, func(ctx context.Context, m *link.Master, _ *chubbyv1.Call) (*chubbyv1.CreateSessionResponse, error) {
			waited = time.Since(arrived)
			return m.CreateSession(ctx, &chubbyv1.CreateSessionRequest{LeaseMs: in.GetLeaseMs()})
		})
		ids[to.partition], cursors[i] = created.GetSession(), cursor{epoch: created.GetEpoch(), events: created.GetEventCursor()}
		leases[i], safe[i] = created.GetLeaseMs(), safeMs(waited+time.Duration(created.GetLeaseMs())*time.Millisecond)
		return err
	})
	return &restv1.Session{Session: strings.Join(ids, separator), LeaseMs: slices.Min(leases), SafeMs: slices.Min(safe), Cursor: joinCursors(cursors)}, err
}

func (s service) CloseSession(ctx context.Context, in *restv1.SessionRequest) (*restv1.Empty, error) {
	r := requestOf(ctx)
	unlessOver := func(err error) error {
		if errors.Is(err, api.ErrSessionExpired) {
			return nil
		}
		return err
	}
	targets, err := s.targetsOf(r, in.GetSession())
	if err != nil {
		return &restv1.Empty{}, unlessOver(err)
	}
	return &restv1.Empty{}, eachAtOnce(targets, func(_ int, to target) error {
		_, err := ask(s.Server, r, to.locate, func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.CloseSessionResponse, error) {
			return m.CloseSession(ctx, &chubbyv1.CloseSessionRequest{Call: c})
		})
		return unlessOver(err)
	})
}
