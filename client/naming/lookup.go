package naming

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// lookupReads is how many files one Lookup reads at a time.
const lookupReads = 16

// Record is a published instance.
type Record struct {
	// Name is the instance's own canonical name, such as 0.web.prod.
	Name string `json:"name"`
	Instance
}

// Skipped is a file or directory that is left out of a result for a fault of its own.
type Skipped struct {
	Path string
	Err  error
}

// Result is what a name stands for.
type Result struct {
	// Name is the canonical form of the name that was asked for.
	Name string
	// Records are in order of name. A directory may have none.
	Records []Record
	// Skipped, in order of path, is filled only by the function [Lookup].
	Skipped []Skipped
	// Stale says that these are the last known records: the [Client] is cut off
	// from every name server, or its name server from the cell.
	Stale bool
}

// Lookup reads a name from the cell itself: a file gives its instance, and a
// directory those of the files directly in it. Each file is read at a moment of
// its own. It lists every directory on the way, to find other spellings, so it
// suits occasional use.
//
// With no such name the error is api.ErrNotFound, and the result's Skipped
// still says whether a malformed file is the reason.
func Lookup(ctx context.Context, c *client.Client, name string) (Result, error) {
	name, err := Canonical(name)
	if err != nil {
		return Result{}, err
	}
	nodes, err := spellings(ctx, c, name)
	if err != nil {
		return Result{}, err
	}
	result, exists := Result{Name: name}, false
	var files []string
	for _, n := range nodes {
		if !n.directory {
			files = append(files, n.path)
			continue
		}
		below, found, err := children(ctx, c, n.path)
		if err != nil {
			return Result{}, err
		}
		exists = exists || found
		for _, child := range below {
			if _, err := Name(child.path); err != nil {
				result.Skipped = append(result.Skipped, Skipped{child.path, err})
			} else if !child.directory {
				files = append(files, child.path)
			}
		}
	}
	if err := result.read(ctx, c, files); err != nil {
		return Result{}, err
	}
	if !exists && len(result.Records) == 0 {
		return result, notFound(name)
	}
	return result, nil
}

func notFound(name string) error {
	return api.Errorf(api.ErrNotFound, "no such name: %q", name)
}

type node struct {
	path      string
	directory bool
}

// spellings returns the nodes whose name is the given canonical one.
func spellings(ctx context.Context, c *client.Client, name string) ([]node, error) {
	nodes := []node{{api.NamesDir, true}}
	for i, label := range slices.Backward(strings.Split(name, ".")) {
		var matches []node
		for _, parent := range nodes {
			if !parent.directory {
				continue
			}
			below, _, err := children(ctx, c, parent.path)
			if errors.Is(err, api.ErrPermission) {
				below, err = guess(ctx, c, parent.path+"/"+label, i == 0)
			}
			if err != nil {
				return nil, err
			}
			for _, child := range below {
				if fold(child.path[len(parent.path)+1:]) == label {
					matches = append(matches, child)
				}
			}
		}
		nodes = matches
	}
	return nodes, nil
}

// guess tries the one spelling that a caller who may not list a directory can know.
func guess(ctx context.Context, c *client.Client, path string, last bool) ([]node, error) {
	if !last {
		return []node{{path, true}}, nil
	}
	stat, err := c.Stat(ctx, path)
	if gone(err) {
		return nil, nil
	}
	return []node{{path, stat.Directory}}, err
}

func children(ctx context.Context, c *client.Client, path string) (nodes []node, found bool, err error) {
	listing, err := c.ReadDir(ctx, path)
	if gone(err) {
		return nil, false, nil
	}
	for entry := range listing.All() {
		nodes = append(nodes, node{path + "/" + entry.Name, entry.Stat.Directory})
	}
	return nodes, true, err
}

// gone reports whether a node was deleted or replaced since it was listed.
func gone(err error) bool {
	return errors.Is(err, api.ErrNotFound) || errors.Is(err, api.ErrWrongType) || errors.Is(err, api.ErrStaleHandle)
}

// read adds the files, whose paths have names, to the result.
func (r *Result) read(ctx context.Context, c *client.Client, paths []string) error {
	slices.Sort(paths)
	records, faults := make([]*Record, len(paths)), make([]error, len(paths))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(lookupReads)
	for i, path := range paths {
		group.Go(func() error {
			file, err := c.ReadFile(ctx, path)
			if gone(err) {
				return nil
			} else if own, _ := Name(path); own != r.Name && errors.Is(err, api.ErrPermission) {
				faults[i] = err // Its siblings are still given.
				return nil
			} else if err != nil {
				return err
			}
			instance, fault := Parse(file.Contents)
			if faults[i] = fault; fault == nil && instance.Published(file.Stat) {
				records[i] = &Record{Instance: instance}
				records[i].Name, err = Name(path)
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for i, path := range paths {
		if records[i] != nil {
			r.Records = append(r.Records, *records[i])
		} else if faults[i] != nil {
			r.Skipped = append(r.Skipped, Skipped{path, faults[i]})
		}
	}
	slices.SortStableFunc(r.Records, func(a, b Record) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortFunc(r.Skipped, func(a, b Skipped) int { return cmp.Compare(a.Path, b.Path) })
	return nil
}
