package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// compare writes what differs between the original and the copy: nodes in the
// order of their last changes, and then deletions, so that a file which names
// others has stopped naming them before they go.
func (w *worker) compare(ctx context.Context) error {
	clear(w.refused)
	if err := w.findHidden(ctx); err != nil {
		return fmt.Errorf("asking the source what it has deleted: %w", err)
	}
	var changed, gone []place
	for p := range w.original.nodes {
		if _, needed := w.operation(p); needed || w.copy.stats[p].Directory != w.original.nodes[p].Stat.Directory || !w.owns(w.copy.stats[p]) {
			changed = append(changed, p)
		}
	}
	slices.SortFunc(changed, func(a, b place) int {
		return cmp.Or(cmp.Compare(w.original.nodes[a].Stat.Version, w.original.nodes[b].Stat.Version), cmp.Compare(a, b))
	})
	for p := range w.copy.stats {
		if _, wanted := w.original.at(p); !wanted {
			gone = append(gone, p)
		}
	}
	slices.Sort(gone)
	for _, places := range [][]place{changed, gone} {
		for _, p := range places {
			if err := w.extend(ctx, p, len(w.original.nodes[p].Contents)); err != nil {
				return err
			}
		}
		if err := w.flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

// findHidden tells what the source has deleted from what it no longer lets the
// mirror read, since Follow leaves out both. The latter joins the original.
func (w *worker) findHidden(ctx context.Context) error {
	for p := range w.original.hidden {
		w.original.remove(p)
	}
	var doubtful []place
	for p, stat := range w.copy.stats {
		if _, known := w.original.nodes[p]; !known && w.owns(stat) {
			doubtful = append(doubtful, p)
		}
	}
	slices.Sort(doubtful)
	listings := map[place]map[string]client.Stat{}
	for _, p := range doubtful {
		dir := p.parent()
		if parent, _ := w.original.at(dir); !parent.Stat.Directory {
			continue
		}
		if _, asked := listings[dir]; !asked {
			var err error
			if listings[dir], err = w.listSource(ctx, dir); err != nil {
				return err
			}
		}
		if stat, listed := listings[dir][p.name()]; listed {
			w.original.put(p, node{File: client.File{Stat: stat}, hidden: true})
		}
	}
	return nil
}

// listSource returns the children of a directory of the source. Where it may not, it takes the copy's.
func (w *worker) listSource(ctx context.Context, dir place) (map[string]client.Stat, error) {
	stats := map[string]client.Stat{}
	listing, err := paced(ctx, w.config.Source.ReadDir, w.config.From+string(dir))
	switch {
	case errors.Is(err, api.ErrPermission):
		for p := range w.copy.children[dir] {
			stats[p.name()] = w.copy.stats[p]
		}
	case errors.Is(err, api.ErrNotFound), errors.Is(err, api.ErrWrongType):
	case err != nil:
		return nil, err
	}
	for entry := range listing.All() {
		stats[entry.Name] = entry.Stat
	}
	return stats, nil
}
