package client

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/treeorder"
)

const (
	// absentPatience is how long the snapshot of a path that has no node waits for partitions that can have nothing to add.
	absentPatience = time.Second
	// snapshotRun is how many nodes of a merged snapshot come in one update.
	snapshotRun = 10_000
)

var errCannotResume = errors.New("a partition cannot resume")

// followAll is Follow in a cell of several partitions. Its revisions are those of each, joined by commas.
func (f *follower) followAll(ctx context.Context, parts []*part) error {
	for after := f.options.After; ; after = "" {
		err := newBraid(f, parts, after).run(ctx)
		if f.seen = nil; f.outlasts(ctx, err) && ctx.Err() == nil {
			continue
		}
		if ctx.Err() != nil {
			return f.ended(ctx)
		}
		if !errors.Is(err, errCannotResume) {
			f.setConnected(false)
			return cmp.Or(f.failure, err)
		}
	}
}

// strand is the follower in one partition.
type strand struct {
	part *part
	// revision is empty while apply has been told nothing of the partition.
	revision           Revision
	serial             uint64
	started, connected bool
}

// braid makes one stream of the strands. All its fields belong to the goroutine of Follow.
type braid struct {
	*follower
	strands []*strand
	// home has the root, and so knows whether the others can matter.
	home *strand
	// file and directory are both unset if the root is absent, or not known.
	file, directory bool
	// gathered is the snapshot so far, and nil once apply has had that.
	gathered map[string]Change
	patient  bool

	steps   chan func() error
	workers sync.WaitGroup
}

func newBraid(f *follower, parts []*part, after Revision) *braid {
	b := &braid{follower: f, steps: make(chan func() error), patient: true}
	for _, p := range parts {
		b.strands = append(b.strands, &strand{part: p})
	}
	b.home = b.strands[f.among(parts, cache.Stat).index]
	revisions := strings.Split(string(after), ",")
	if len(revisions) != len(parts) || revisions[b.home.part.index] == "" {
		b.gathered = map[string]Change{}
		return b
	}
	for i, s := range b.strands {
		s.revision = Revision(revisions[i])
	}
	b.directory = !slices.Contains(revisions, "")
	return b
}

// run returns when ctx ends, a strand ends or apply fails.
func (b *braid) run(ctx context.Context) error {
	ctx, end := context.WithCancel(ctx)
	defer b.workers.Wait()
	defer end()
	patience := time.NewTimer(absentPatience)
	defer patience.Stop()
	for {
		for _, s := range b.strands {
			if !s.started && (s == b.home || b.home.revision != "" && !b.file) {
				b.start(ctx, s)
			}
		}
		var err error
		select {
		case step := <-b.steps:
			err = step()
		case <-patience.C:
			b.patient = false
			err = b.settle()
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
	}
}

func (b *braid) start(ctx context.Context, s *strand) {
	// do has the goroutine of Follow take a step, and waits for it: a timely strand acknowledges next.
	do := func(step func() error) error {
		done := make(chan error, 1)
		select {
		case b.steps <- func() error {
			err := step()
			done <- err
			return err
		}:
			return <-done
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	own := &follower{place: b.place, apply: func(update Update) error { return do(func() error { return b.take(s, update) }) }}
	own.options = FollowOptions{
		Timely: b.options.Timely,
		OnConnection: func(connected bool) {
			_ = do(func() error { s.connected = connected; return b.settle() })
		},
		OnProgress: func(revision Revision) {
			_ = do(func() error { s.revision = revision; b.progress(); return nil })
		},
	}
	after := s.revision
	if s.started = true; after == "" {
		own.seen = digest{} // So its snapshot comes whole, as what differs from nothing.
	}
	b.workers.Go(func() {
		err := own.follow(ctx, s.part, after)
		_ = do(func() error { return err })
	})
}

func (b *braid) take(s *strand, update Update) error {
	if update.Reset {
		return errCannotResume
	}
	s.revision, s.serial = update.Revision, max(s.serial, update.Serial)
	for _, change := range update.Changes {
		if change.Path == b.path {
			b.file, b.directory = !change.Deleted && !change.Stat.Directory, !change.Deleted && change.Stat.Directory
		}
		if b.gathered != nil && change.Deleted {
			delete(b.gathered, change.Path)
		} else if b.gathered != nil {
			change.Created, change.Written = true, !change.Stat.Directory
			b.gathered[change.Path] = change
		}
	}
	if b.gathered == nil && len(update.Changes) > 0 {
		update.Revision, update.Serial = b.position()
		if b.failure = b.apply(update); b.failure != nil {
			return b.failure
		}
	}
	return b.settle()
}

// settle shows the snapshot once it is whole, and tells whether all that matters is connected.
func (b *braid) settle() error {
	all := func(holds func(*strand) bool) bool {
		return !slices.ContainsFunc(b.strands, func(s *strand) bool { return !holds(s) })
	}
	if b.gathered != nil {
		if heard := all(func(s *strand) bool { return s.revision != "" }); b.home.revision == "" || !heard && !b.file && (b.directory || b.patient) {
			return nil
		}
		if b.failure = b.showSnapshot(); b.failure != nil {
			return b.failure
		}
	}
	b.setConnected(b.home.connected && (!b.directory || all(func(s *strand) bool { return s.connected })))
	return nil
}

func (b *braid) showSnapshot() error {
	depthFirst := func(a, b Change) int { return treeorder.Compare(a.Path, b.Path) }
	nodes := slices.SortedFunc(maps.Values(b.gathered), depthFirst)
	b.gathered, b.revision = nil, ""
	update := Update{Reset: true}
	for ; len(nodes) > snapshotRun; nodes, update.Reset = nodes[snapshotRun:], false {
		update.Changes, update.More = nodes[:snapshotRun:snapshotRun], true
		if err := b.apply(update); err != nil {
			return err
		}
	}
	update.Changes, update.More = nodes, false
	update.Revision, update.Serial = b.position()
	return b.apply(update)
}

func (b *braid) position() (Revision, uint64) {
	revisions, serial := make([]string, len(b.strands)), uint64(0)
	for i, s := range b.strands {
		revisions[i], serial = string(s.revision), serial+s.serial
	}
	return Revision(strings.Join(revisions, ",")), serial
}

func (b *braid) progress() {
	if b.gathered == nil && b.options.OnProgress != nil {
		reached, _ := b.position()
		b.options.OnProgress(reached)
	}
}
