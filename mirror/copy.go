package mirror

import (
	"context"
	"errors"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// contents is what the target has where the copy belongs. Only the worker can
// change a copy, so it is read once and then kept in step with each commit.
type contents struct {
	stats    map[place]client.Stat
	children map[place]map[place]struct{}
}

func (c *contents) put(p place, stat client.Stat) {
	c.stats[p] = stat
	if p == top {
		return
	}
	if c.children[p.parent()] == nil {
		c.children[p.parent()] = map[place]struct{}{}
	}
	c.children[p.parent()][p] = struct{}{}
}

func (c *contents) remove(p place) {
	delete(c.stats, p)
	delete(c.children, p)
	if p != top {
		delete(c.children[p.parent()], p)
	}
}

// shared reports whether the copy's top is a built-in directory. That stays
// ordinary, and the cell's own nodes in it stand beside the copies.
func (m *Mirror) shared() bool {
	return slices.Contains([]string{api.ACLDir, api.NamesDir, api.ZonesDir, api.KVDir}, m.canonical(top))
}

// canonical returns the path of a place in the copy, under /ls/local.
func (m *Mirror) canonical(p place) string {
	_, rest, _ := api.SplitPath(m.config.To)
	return api.Root + rest + string(p)
}

func (m *Mirror) owns(stat client.Stat) bool { return stat.Mirror.Name == m.name }

// mayTake reports whether the mirror may change what is there.
func (m *Mirror) mayTake(stat client.Stat) bool {
	return m.owns(stat) || m.config.Adopt && stat.Mirror.Name == ""
}

// scan reads the metadata of the copy, and not below what belongs to others.
func (m *Mirror) scan(ctx context.Context) (*contents, error) {
	c := &contents{map[place]client.Stat{}, map[place]map[place]struct{}{}}
	stat, err := paced(ctx, m.config.Target.Stat, m.config.To)
	if errors.Is(err, api.ErrNotFound) {
		return c, nil
	} else if err != nil {
		return nil, err
	}
	var visit func(place, client.Stat) error
	visit = func(p place, stat client.Stat) error {
		if c.put(p, stat); !stat.Directory || p != top && !m.mayTake(stat) {
			return nil
		}
		listing, err := paced(ctx, m.config.Target.ReadDir, m.config.To+string(p))
		if p != top && !m.owns(stat) && (errors.Is(err, api.ErrNotFound) || errors.Is(err, api.ErrPermission)) {
			return nil // Should it have to go, the target will refuse.
		} else if err != nil {
			return err
		}
		for entry := range listing.All() {
			if err := visit(p+"/"+place(entry.Name), entry.Stat); err != nil {
				return err
			}
		}
		return nil
	}
	return c, visit(top, stat)
}
