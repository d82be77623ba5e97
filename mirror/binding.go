package mirror

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/mirrorstate"
)

// bind makes sure that the source is the one that the copy was made from, and
// has it recorded before anything is copied.
func (w *worker) bind(ctx context.Context) error {
	source, err := w.describeSource(ctx)
	if err != nil {
		return err
	}
	file, err := paced(ctx, w.config.Target.ReadFile, mirrorstate.Path(w.name))
	if err != nil && !errors.Is(err, api.ErrNotFound) {
		return fmt.Errorf("reading the mirror's state: %w", err)
	}
	if err == nil {
		recorded, err := mirrorstate.Parse(file.Contents)
		_, was, _ := api.SplitPath(recorded.Source)
		_, is, _ := api.SplitPath(source.Source)
		identity, sameCell := mirrorstate.Join(recorded.Identity, source.Identity)
		switch same := sameCell && was == is; {
		case err != nil:
			return fmt.Errorf("%w; chubbyctl mirror rebind %s clears it", err, w.config.To)
		case same && recorded.Ahead(w.revision):
			return errors.New("the source shows an earlier state than the copy has")
		case same:
			if source.Identity, source.Revision = identity, recorded.Revision; source == recorded {
				w.recorded = recorded
				return nil
			}
		case w.hasCopies():
			return fmt.Errorf("the source is another, or has been restored; to follow it all the same: chubbyctl mirror rebind %s (the copy is of %q in cell %s, not %q in %s)",
				w.config.To, recorded.Source, recorded.Identity, source.Source, source.Identity)
		}
	}
	return w.record(ctx, source)
}

func (w *worker) hasCopies() bool {
	for _, stat := range w.copy.stats {
		if w.owns(stat) {
			return true
		}
	}
	return false
}

// describeSource returns the state of a copy that has nothing of the source yet.
func (w *worker) describeSource(ctx context.Context) (mirrorstate.State, error) {
	source := mirrorstate.State{Identity: mirrorstate.Identity(w.revision)}
	cell, rest, _ := api.SplitPath(w.config.From)
	if cell == api.LocalCell {
		status, err := w.config.Source.Status(ctx)
		if err != nil {
			return source, fmt.Errorf("asking the source for its name: %w", err)
		}
		cell = status.GetCell()
	}
	source.Source = "/ls/" + cell + rest
	// The target's revision must be of a partition that the source has shown. That of the original always is.
	probe := api.MirrorLock(w.name)
	if !mirrorstate.Whole(w.revision) {
		probe = api.Root + rest
	}
	here, err := w.commit(ctx, client.Transaction{If: []client.Condition{{Path: probe}}})
	if err != nil && !errors.Is(err, api.ErrConditionFailed) && !errors.Is(err, api.ErrPermission) {
		return source, err
	}
	source.Within = source.Issued(string(here.Revision))
	from, to := api.Root+rest+"/", w.canonical(top)+"/"
	if source.Within && (strings.HasPrefix(from, to) || strings.HasPrefix(to, from) || strings.HasPrefix(from, api.MirrorsDir+"/")) {
		return source, fmt.Errorf("the source and the target are one cell, in which %q would copy its own writes", w.config.From)
	}
	return source, nil
}

// record writes the state. As a copy itself, it is read-only to others, and is for the readers of the top.
func (w *worker) record(ctx context.Context, state mirrorstate.State) error {
	readers := w.original.nodes[top].Stat.ACL.Read
	_, err := w.commit(ctx, client.Transaction{Do: []client.Operation{{
		Path: mirrorstate.Path(w.name), Contents: state.Encode(), Copy: &client.Copy{Mirror: w.name, ACL: client.ACL{Read: readers}},
	}}})
	if w.recordedAt = time.Now(); err != nil {
		return fmt.Errorf("writing the mirror's state: %w", err)
	}
	w.recorded, w.news = state, false
	return nil
}
