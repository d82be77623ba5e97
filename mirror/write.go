package mirror

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/wait"
)

// run is consecutive changes in one directory, which fit in one commit. Where it
// has a place twice, the copy goes straight to the later state.
type run struct {
	places       []place
	count, bytes int
}

func (r *run) fits(count, bytes int) bool {
	return r.count+count <= api.MaxCommitItems && r.bytes+bytes <= api.MaxCommitBytes
}

// extend adds a place to the run, after writing the run so far if it does not belong there.
func (w *worker) extend(ctx context.Context, p place, contents int) error {
	bytes := len(w.canonical(p)) + contents
	if r := &w.run; r.count > 0 && (p == top || r.places[0] == top || p.parent() != r.places[0].parent() || !r.fits(1, bytes)) {
		if err := w.flush(ctx); err != nil {
			return err
		}
	}
	if !slices.Contains(w.run.places, p) {
		w.run.places = append(w.run.places, p)
	}
	w.run.count, w.run.bytes = w.run.count+1, w.run.bytes+bytes
	return nil
}

// flush writes the run, and then sees to ancestors that were there only for its sake.
func (w *worker) flush(ctx context.Context) error {
	places := w.run.places
	w.run = run{}
	for len(places) > 0 {
		if err := w.settle(ctx, places...); err != nil || places[0] == top {
			return err
		}
		parent := places[0].parent()
		if w.original.nodes[parent].Stat.Directory {
			return nil
		}
		places = []place{parent}
	}
	return nil
}

// step is an operation on a place.
type step struct {
	place place
	client.Operation
}

// settle makes siblings in the copy as they are in the original, in one commit.
// What the target refuses is noted as skipped, and is no error.
func (w *worker) settle(ctx context.Context, places ...place) error {
	var steps []step
	for _, p := range places {
		delete(w.refused, p)
		free, err := w.prepare(ctx, p)
		if err != nil {
			return err
		}
		if op, needed := w.operation(p); free && needed {
			steps = append(steps, step{p, op})
		}
	}
	return w.write(ctx, steps)
}

// prepare gives a place its directory, and clears away what one operation could
// not. It reports whether the place is then the mirror's to write.
func (w *worker) prepare(ctx context.Context, p place) (bool, error) {
	want, wanted := w.original.at(p)
	if wanted && p != top && !w.usable(p.parent()) {
		if w.refused[p.parent()] == nil {
			if err := w.settle(ctx, p.parent()); err != nil {
				return false, err
			}
		}
		if !w.usable(p.parent()) {
			w.refused[p] = fmt.Errorf("%q has no directory to go in", w.canonical(p))
			return false, nil
		}
	}
	have, has := w.copy.stats[p]
	switch {
	case !has:
		return true, nil
	case p == top && w.shared():
		return false, nil
	case !wanted && !w.disposable(p):
		return false, nil
	case !w.mayTake(have) && !w.emptyTop(p):
		w.refused[p] = fmt.Errorf("%q is not part of this copy: delete it, or start the mirror with --adopt to have it replaced", w.canonical(p))
		return false, nil
	case wanted && want.Stat.Directory == have.Directory:
		return true, nil
	}
	perCommit := api.MaxCommitBytes / (len(w.canonical(p)) + 1 + api.MaxComponentLength)
	for children := range slices.Chunk(slices.Sorted(maps.Keys(w.copy.children[p])), min(perCommit, api.MaxCommitItems)) {
		if err := w.settle(ctx, children...); err != nil {
			return false, err
		}
	}
	if !wanted {
		return true, nil
	}
	err := w.write(ctx, []step{{p, client.Operation{Action: client.Remove}}})
	return w.refused[p] == nil, err
}

// usable reports whether copies may be made in a directory.
func (w *worker) usable(dir place) bool {
	stat := w.copy.stats[dir]
	return stat.Directory && (w.owns(stat) || dir == top && w.shared())
}

// emptyTop reports whether p is a directory that somebody has made ready for the copy.
func (w *worker) emptyTop(p place) bool {
	stat := w.copy.stats[p]
	return p == top && stat.Directory && stat.Mirror.Name == "" && len(w.copy.children[p]) == 0
}

// disposable reports whether a node of the target must go if the original has
// none there. In a shared top, what the original has no counterpart of is the cell's own.
func (w *worker) disposable(p place) bool {
	stat := w.copy.stats[p]
	if w.owns(stat) || !w.mayTake(stat) || !w.shared() {
		return w.mayTake(stat)
	}
	for p != top && p.parent() != top {
		p = p.parent()
	}
	_, wanted := w.original.at(p)
	return p != top && (wanted || w.owns(w.copy.stats[p]))
}

// operation returns what makes the copy at p as the original is, without its path.
func (w *worker) operation(p place) (op client.Operation, needed bool) {
	want, wanted := w.original.at(p)
	have, has := w.copy.stats[p]
	if !wanted {
		return client.Operation{Action: client.Remove}, has
	}
	stat := want.Stat
	c := client.Copy{Mirror: w.name, ACL: stat.ACL, Adopt: w.config.Adopt || w.emptyTop(p)}
	if path.Dir(w.canonical(p)) == api.ACLDir {
		c.ACL.Write, c.ACL.Change = api.Admins, api.Admins // As every cell insists.
	}
	if !stat.Directory {
		c.Ephemeral, c.ContentsHeld, c.Expires = stat.Ephemeral, stat.ContentsHeld, stat.Expires
	}
	switch {
	case stat.Directory && !has:
		return client.Operation{Action: client.MakeDirectory, Copy: &c}, true
	case stat.Directory:
		return client.Operation{Action: client.Amend, Copy: &c}, !w.owns(have) || !want.implied && have.ACL != c.ACL
	case want.hidden:
		// The contents stay as they were, and so does what describes them.
		c.Ephemeral, c.ContentsHeld, c.Expires = have.Ephemeral, have.ContentsHeld, have.Expires
		return client.Operation{Action: client.Amend, Copy: &c}, w.owns(have) && have.ACL != c.ACL
	case !has || have.Checksum != stat.Checksum || have.Size != stat.Size:
		return client.Operation{Action: client.Put, Contents: []byte(want.Contents), Copy: &c}, true
	}
	same := w.owns(have) && have.ACL == c.ACL && have.Ephemeral == c.Ephemeral && have.ContentsHeld == c.ContentsHeld && have.Expires.Equal(c.Expires)
	return client.Operation{Action: client.Amend, Copy: &c}, !same
}

// write commits steps together or, if the target refuses that, as many as it takes.
func (w *worker) write(ctx context.Context, steps []step) error {
	if len(steps) == 0 {
		return nil
	}
	t := client.Transaction{Parents: steps[0].place == top && steps[0].Action != client.Remove}
	for _, s := range steps {
		s.Path = w.config.To + string(s.place)
		t.Do = append(t.Do, s.Operation)
	}
	done, err := w.commit(ctx, t)
	switch {
	case endsTerm(err):
		return err
	case err != nil && len(steps) == 1:
		w.refused[steps[0].place] = err
		return nil
	case err != nil:
		if err := w.write(ctx, steps[:len(steps)/2]); err != nil {
			return err
		}
		return w.write(ctx, steps[len(steps)/2:])
	}
	for i, s := range steps {
		if s.Action == client.Remove {
			w.copy.remove(s.place)
		} else {
			w.copy.put(s.place, done.Stats[i])
		}
	}
	w.noteChanges(len(steps))
	return nil
}

// commit fences a transaction.
func (w *worker) commit(ctx context.Context, t client.Transaction) (client.Committed, error) {
	t.Sequencers = []api.Sequencer{w.sequencer}
	done, err := paced(ctx, w.config.Target.Commit, t)
	switch api.KindOf(err) {
	case api.ErrOutcomeUnknown, api.ErrStaleSequencer, api.ErrUnavailable, api.ErrCanceled, api.ErrClosed, api.ErrUnauthenticated, api.ErrInternal:
		err = termEnd{err}
	}
	return done, err
}

// paced makes a call, and waits out a quota on the rate of calls.
func paced[A, R any](ctx context.Context, call func(context.Context, A) (R, error), argument A) (R, error) {
	for {
		result, err := call(ctx, argument)
		refusal, ok := errors.AsType[*api.Error](err)
		if !ok || refusal.Kind != api.ErrOverLimit || refusal.RetryAfter == 0 || ctx.Err() != nil {
			return result, err
		}
		wait.For(ctx, refusal.RetryAfter)
	}
}

// termEnd is an error after which the worker cannot trust its hold, or what it knows of the copy.
type termEnd struct{ error }

func endsTerm(err error) bool {
	_, ends := errors.AsType[termEnd](err)
	return ends
}
