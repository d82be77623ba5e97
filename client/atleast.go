package client

import (
	"context"
	"errors"
	"path"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/mirrorstate"
)

// maxMirrorChain bounds how many copies of copies AtLeast goes back through.
const maxMirrorChain = 8

// AtLeast is for reading one's own write from a mirror's copy. Given a path in
// the copy, and the revision of a [Client.Commit] in the source, it returns a
// path that shows that change or a later one: the same path if the copy has
// caught up, and otherwise the original's. The source's cell must then be in
// [Config.Cells] or under [Config.CellDomain].
func (c *Client) AtLeast(ctx context.Context, path string, written Revision) (string, error) {
	if mirrorstate.Identity(string(written)) == "" {
		return "", api.Errorf(api.ErrInvalid, "%.100q is not a revision", written)
	}
	for hop := range maxMirrorChain {
		p, err := c.route(ctx, path)
		if err != nil {
			return "", err
		}
		state, top, err := p.mirrorState(ctx)
		switch {
		case err != nil:
			return "", err
		case top == "" && hop == 0:
			return "", api.Errorf(api.ErrInvalid, "%q is in no copy whose top the caller may read", path)
		case top == "" || state.Reached(string(written)):
			return path, nil
		}
		if path, err = p.original(ctx, state, top); err != nil || state.Issued(string(written)) {
			return path, err
		}
		// The source has been replaced, or is itself a copy.
	}
	return "", api.Errorf(api.ErrOverLimit, "%q ends a chain of more than %d copies", path, maxMirrorChain-1)
}

// mirrorState returns the state of the copy that p is in, and the rest of the
// path of its top, which is "" if there is none. It caches nothing, so that no
// mirror ever waits for a reader of its state.
func (p place) mirrorState(ctx context.Context) (state mirrorstate.State, top string, err error) {
	for top = p.rest; len(top) > 1; top = path.Dir(top) {
		name, err := api.MirrorName(api.Root + top)
		if err != nil {
			break
		}
		file := mirrorstate.Path(name)
		e, err := query{place: place{p.cell, file, strings.TrimPrefix(file, api.Root)}, kind: cache.Contents}.fetch(ctx, nil, false)
		switch {
		case errors.Is(err, api.ErrPermission): // As is the answer where there is no such file.
		case err != nil:
			return state, "", err
		case e.file.Stat.Mirror.Name == name:
			state, err = mirrorstate.Parse(e.file.Contents)
			return state, top, err
		}
	}
	return state, "", nil
}

// original returns the path that p is a copy of.
func (p place) original(ctx context.Context, state mirrorstate.State, top string) (string, error) {
	name, rest, _ := api.SplitPath(state.Source)
	below := strings.TrimPrefix(p.rest, top)
	if state.Within {
		return strings.TrimSuffix(p.path, p.rest) + rest + below, nil
	}
	source, err := p.cell.client.route(ctx, state.Source+below)
	switch {
	case errors.Is(err, api.ErrNotFound):
		return "", api.Errorf(api.ErrUnavailable, "the copy %q is behind, and no address is known for its source, the cell %q", p.path, name)
	case err == nil && (source.cell == p.cell || name == api.LocalCell):
		return "", api.Errorf(api.ErrUnavailable, "the copy %q is behind, and its source cannot be reached by name: it needs a --cell-name other than %q", p.path, name)
	}
	return source.path, err
}
