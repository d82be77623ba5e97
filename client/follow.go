package client

import (
	"context"
	"errors"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// followSilence is how long a Follow stream, which has a heartbeat each second, may be silent.
	followSilence = 5 * time.Second
	// followPatience is how long a follower goes without a master before it is told so.
	followPatience    = 250 * time.Millisecond
	followRetry       = 100 * time.Millisecond
	deniedRetry       = time.Second
	maxRevisionLength = 256
)

// Change is a node as one change left it.
type Change struct {
	Path string
	// File has, for a deletion, the last metadata and no contents.
	File
	// Created is set for a new node, and for every node of a snapshot.
	Created bool
	// Written is set if the contents were written. With none of the three flags
	// only metadata has changed, such as the state of the lock.
	Written bool
	Deleted bool
}

// Update is a run of changes, in the order in which they happened. Unless More
// is set it ends between atomic steps, so a commit is never split.
type Update struct {
	Changes []Change
	// Reset starts a snapshot: forget everything, and take Changes as all that
	// there is, parents before children. A Follow without After has it on its
	// first update, and again only if that snapshot is interrupted.
	Reset bool
	// More says that the snapshot goes on in the next update.
	More bool
	// Skipped says that the follower fell behind the cell's history. Changes
	// are then what differs, deletions first, without the steps between.
	Skipped bool
	// Revision is where to resume after this update. It is empty with More.
	Revision Revision
	// Serial rises with each change in the subtree, and is the same for every
	// follower that has reached the same state. It is 0 with More.
	Serial uint64
}

// FollowOptions are the options of [Client.Follow].
type FollowOptions struct {
	// After resumes from an earlier Update or Commit. Where the cell cannot,
	// an update with Reset comes instead.
	After Revision
	// Timely makes each writer wait until its change has been applied here,
	// though never for more than 100 ms.
	Timely bool
	// OnConnection is told true when the follower has caught up with a master,
	// and false when it has lost it. It runs on the goroutine of Follow.
	OnConnection func(connected bool)
	// OnDenied, if set, is told when the cell refuses the caller the subtree.
	// Follow then shows it as empty, and asks again each second, instead of returning.
	OnDenied func(error)
	// OnProgress, if set, is told a revision up to which apply has been given
	// every change: after each whole update, and each second when nothing
	// changes. It runs on the goroutine of Follow.
	OnProgress func(Revision)
}

// Follow calls apply with a snapshot of the subtree at path, which need not
// exist, and then with its changes. It misses none, whatever outages come, and
// needs no session. What it shows is timely but may be behind; reads are never.
// It returns when ctx ends, apply fails or the cell refuses.
//
// In a cell of several partitions, changes are in order only within a directory:
// a child may come before its directory, or go after it. And a denial, or its
// end, comes as an update with Reset.
func (c *Client) Follow(ctx context.Context, path string, options FollowOptions, apply func(Update) error) error {
	p, err := c.route(ctx, path)
	if err != nil {
		return err
	}
	f := &follower{place: p, options: options, apply: apply}
	for ctx.Err() == nil {
		switch parts, err := p.cell.parts(ctx); {
		case len(parts) == 1:
			return f.follow(ctx, parts[0], options.After)
		case len(parts) > 1:
			return f.followAll(ctx, parts)
		case errors.Is(err, api.ErrClosed):
			return err
		}
	}
	return f.ended(ctx)
}

func (f *follower) ended(ctx context.Context) error {
	f.setConnected(false)
	return api.Errorf(api.ErrCanceled, "following %q has ended: %w", f.path, ctx.Err())
}

// follow is Follow within one partition.
func (f *follower) follow(ctx context.Context, at *part, after Revision) error {
	if len(after) <= maxRevisionLength && utf8.ValidString(string(after)) { // Any other is no cell's, and could not be sent.
		f.revision = after
	}
	for ctx.Err() == nil {
		master, err := at.master(ctx, followPatience)
		if err == nil {
			err = f.stream(ctx, master)
		}
		if f.outlasts(ctx, err) {
			continue
		}
		f.setConnected(false)
		switch {
		case ctx.Err() != nil:
		case f.failure != nil:
			return f.failure
		case errors.Is(err, api.ErrOverLimit), errors.Is(err, api.ErrOverloaded), master != nil && errors.Is(err, api.ErrUnavailable):
			wait.For(ctx, followRetry)
		case err != nil && !errors.Is(err, api.ErrUnavailable):
			return err
		}
	}
	return f.ended(ctx)
}

// outlasts reports whether err is a denial that has been shown and waited out.
func (f *follower) outlasts(ctx context.Context, err error) bool {
	if kind := api.KindOf(err); f.failure != nil || f.options.OnDenied == nil || kind != api.ErrPermission && kind != api.ErrUnauthenticated {
		return false
	}
	if f.failure = f.showNothing(err); f.failure == nil {
		wait.For(ctx, deniedRetry)
	}
	return f.failure == nil
}

// follower is the state of one Follow, across streams.
type follower struct {
	place
	options   FollowOptions
	apply     func(Update) error
	failure   error // of apply
	connected bool
	revision  Revision
	// seen is what apply has been told. It is nil until that is the whole subtree.
	seen digest
}

func (f *follower) setConnected(connected bool) {
	if f.connected != connected && f.options.OnConnection != nil {
		f.options.OnConnection(connected)
	}
	f.connected = connected
}

// noRevision is no cell's, so that what follows it is a snapshot.
const noRevision = "none"

// showNothing takes a denial as a snapshot of nothing.
func (f *follower) showNothing(denial error) error {
	if f.revision != noRevision {
		f.options.OnDenied(denial)
		if err := f.receive(&group{}, &chubbyv1.FollowResponse{Snapshot: true, Revision: noRevision}); err != nil {
			return err
		}
	}
	f.revision = noRevision
	f.setConnected(true)
	return nil
}

// stream follows one master. It returns nil if the next master should be tried.
func (f *follower) stream(ctx context.Context, master *link.Master) error {
	feeds := &f.cell.client.feeds
	var others *feed
	if !f.options.Timely { // Its acknowledgements are its own.
		var leave func()
		others, leave = feeds.enter(feedKey{master, f.wire()})
		defer leave()
	}
	own := newUpstream(ctx, master)
	detach := context.AfterFunc(ctx, own.close)
	var r *rider
	defer func() {
		if detach(); r == nil {
			own.close()
		}
	}()
	var g group
	err := own.open(&chubbyv1.FollowRequest{Path: f.wire(), After: string(f.revision), Timely: f.options.Timely})
	for err == nil {
		var response *chubbyv1.FollowResponse
		if response, err = own.next(); err != nil {
			break
		}
		if err := f.take(&g, response, own); err != nil {
			return err
		}
		if others == nil || response.GetRevision() == "" {
			continue
		}
		if r = feeds.share(others, own, response.GetRevision(), detach); r != nil {
			return feeds.ride(ctx, others, r, func(response *chubbyv1.FollowResponse) error { return f.take(&g, response, nil) })
		}
	}
	return own.explain(err)
}

// take returns the failure of apply. from may be nil unless the follower is timely.
func (f *follower) take(g *group, response *chubbyv1.FollowResponse, from *upstream) error {
	if f.failure = f.receive(g, response); f.failure != nil || response.GetRevision() == "" {
		return f.failure
	}
	*g, f.revision = group{}, Revision(response.GetRevision())
	if f.options.Timely {
		_ = from.stream.Send(&chubbyv1.FollowRequest{Applied: response.GetRevision()})
	}
	f.setConnected(true)
	if f.options.OnProgress != nil {
		f.options.OnProgress(f.revision)
	}
	return nil
}

// group collects the messages that end in one revision.
type group struct {
	changes []Change
	// snapshot is what a snapshot has shown so far.
	snapshot digest
}

func (f *follower) receive(g *group, response *chubbyv1.FollowResponse) error {
	update := Update{Revision: Revision(response.GetRevision()), Serial: response.GetSerial()}
	last := update.Revision != ""
	if response.GetSnapshot() && g.snapshot == nil {
		g.snapshot = digest{}
		if update.Reset = f.seen == nil; update.Reset {
			f.revision = "" // An interrupted snapshot must start again.
		}
	}
	for _, wire := range response.GetChanges() {
		change := f.change(wire)
		if g.snapshot != nil {
			g.snapshot.note(change)
			if !f.seen.differs(&change) {
				continue
			}
		}
		g.changes = append(g.changes, change)
	}
	switch {
	case g.snapshot != nil && f.seen == nil:
		update.Changes, update.More, g.changes = g.changes, !last, nil
	case !last:
		return nil
	case g.snapshot != nil:
		update.Changes, update.Skipped = append(f.seen.missingFrom(g.snapshot), g.changes...), true
	case len(g.changes) == 0:
		return nil
	default:
		update.Changes = g.changes
		for _, change := range g.changes {
			f.seen.note(change)
		}
	}
	if last && g.snapshot != nil {
		f.seen = g.snapshot
	}
	return f.apply(update)
}

// change spells the path as the caller spelled the root.
func (f *follower) change(wire *chubbyv1.Change) Change {
	path := wire.GetPath()
	if prefix := strings.TrimSuffix(f.path, f.rest); prefix != api.Root {
		path = prefix + strings.TrimPrefix(path, api.Root)
	}
	return Change{
		Path:    path,
		File:    File{string(wire.GetContents()), statFromWire(wire.GetStat())},
		Created: wire.GetCreated(),
		Written: wire.GetWritten(),
		Deleted: wire.GetDeleted(),
	}
}
