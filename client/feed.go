package client

import (
	"context"
	"errors"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/silence"
)

const (
	// maxRiderBytes is how far a follower may fall behind a shared stream, as at the master.
	maxRiderBytes = 32 << 20
	// responseOverhead is what a queued response costs beside its encoded size.
	responseOverhead = 200
)

var (
	errUnwanted = errors.New("nobody follows the stream any more")
	errBehind   = api.Errorf(api.ErrOverLimit, "the follower is over %d MiB behind", maxRiderBytes>>20)
)

// upstream is one Follow stream. It may outlast the call that opened it.
type upstream struct {
	master *link.Master
	stream chubbyv1.Chubby_FollowClient
	ctx    context.Context
	end    context.CancelCauseFunc
	quiet  *silence.Timer
}

func newUpstream(ctx context.Context, master *link.Master) *upstream {
	u := &upstream{master: master}
	u.ctx, u.end = context.WithCancelCause(context.WithoutCancel(ctx))
	u.quiet = silence.After(followSilence, func() { u.end(nil) })
	return u
}

func (u *upstream) open(request *chubbyv1.FollowRequest) (err error) {
	if u.stream, err = u.master.Follow(u.ctx); err == nil {
		_ = u.stream.Send(request) // A failure shows in the next Recv, with the reason.
	}
	return err
}

func (u *upstream) next() (*chubbyv1.FollowResponse, error) {
	u.quiet.Reset(followSilence)
	defer u.quiet.Stop() // Time spent in apply is not the master's silence.
	return u.stream.Recv()
}

func (u *upstream) close() {
	u.end(errUnwanted)
	u.quiet.Stop()
}

// explain returns the cell's refusal that err is, or nil if the next master should be tried.
func (u *upstream) explain(err error) error {
	if answer := api.FromGRPC(err); answer != nil && answer.Kind != api.ErrNotMaster {
		return answer
	}
	if !errors.Is(context.Cause(u.ctx), errUnwanted) {
		u.master.Drop(err)
	}
	return nil
}

// feeds lets a client's followers of one subtree share a stream. Each starts on
// its own, for its snapshot or the changes that it has missed. Two streams that
// are at the same revision go on alike, so from there one is enough.
type feeds struct {
	mu    sync.Mutex
	byKey map[feedKey]*feed
}

// feedKey has the master since that carries the caller's credentials.
type feedKey struct {
	master *link.Master
	path   string
}

// feed is the followers of one subtree.
type feed struct {
	followers int
	// shared is nil while each has a stream of its own.
	shared *sharedStream
}

type sharedStream struct {
	*upstream
	// revision is that of the last response, and so "" within a group.
	revision string
	riders   map[*rider]struct{}
}

// rider is a follower's queue of a shared stream's responses.
type rider struct {
	on    *sharedStream
	woken chan struct{}
	queue []queuedResponse
	bytes int
	// over says that nothing comes after the queue. err is then as for explain.
	over bool
	err  error
}

type queuedResponse struct {
	*chubbyv1.FollowResponse
	size int
}

// enter counts a follower in, until leave.
func (all *feeds) enter(key feedKey) (f *feed, leave func()) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byKey == nil {
		all.byKey = map[feedKey]*feed{}
	}
	if f = all.byKey[key]; f == nil {
		f = &feed{}
		all.byKey[key] = f
	}
	f.followers++
	return f, func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		if f.followers--; f.followers == 0 {
			delete(all.byKey, key)
		}
	}
}

// share returns a rider that goes on from revision, or nil. With a rider it
// takes own over, which detach must first free from its follower's context.
func (all *feeds) share(f *feed, own *upstream, revision string, detach func() bool) *rider {
	all.mu.Lock()
	defer all.mu.Unlock()
	if f.followers == 1 || f.shared != nil && f.shared.revision != revision || !detach() {
		return nil
	}
	if f.shared == nil {
		f.shared = &sharedStream{upstream: own, revision: revision, riders: map[*rider]struct{}{}}
		go all.pump(f, f.shared)
	} else {
		own.close()
	}
	r := &rider{on: f.shared, woken: make(chan struct{}, 1)}
	f.shared.riders[r] = struct{}{}
	return r
}

// pump returns when the stream fails, which it does when its last rider is off.
func (all *feeds) pump(f *feed, s *sharedStream) {
	for going := true; going; {
		response, err := s.next()
		if going = err == nil; !going {
			err = s.explain(err)
		}
		queued := queuedResponse{response, proto.Size(response) + responseOverhead}
		all.mu.Lock()
		s.revision = response.GetRevision()
		for r := range s.riders {
			switch {
			case !going:
				f.drop(r, err)
			case r.bytes > maxRiderBytes:
				f.drop(r, errBehind)
			default:
				r.queue, r.bytes = append(r.queue, queued), r.bytes+queued.size
			}
			select {
			case r.woken <- struct{}{}:
			default:
			}
		}
		all.mu.Unlock()
	}
}

// drop needs the mutex of the feeds.
func (f *feed) drop(r *rider, why error) {
	if r.over {
		return
	}
	r.over, r.err = true, why
	if delete(r.on.riders, r); len(r.on.riders) == 0 {
		r.on.close()
		f.shared = nil
	}
}

// ride calls receive with the rider's responses. Its result is as for explain, or receive's error.
func (all *feeds) ride(ctx context.Context, f *feed, r *rider, receive func(*chubbyv1.FollowResponse) error) error {
	defer func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		f.drop(r, nil)
	}()
	for ctx.Err() == nil {
		var first queuedResponse
		all.mu.Lock()
		if len(r.queue) > 0 {
			first, r.queue[0], r.queue = r.queue[0], first, r.queue[1:]
			r.bytes -= first.size
		}
		over, why := r.over, r.err
		all.mu.Unlock()
		switch {
		case first.FollowResponse != nil:
			if err := receive(first.FollowResponse); err != nil {
				return err
			}
		case over:
			return why
		default:
			select {
			case <-r.woken:
			case <-ctx.Done():
			}
		}
	}
	return nil
}
