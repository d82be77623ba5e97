package client

import (
	"context"
	"crypto/sha256"
	"slices"
	"unicode/utf8"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
)

// ReadFile returns a file's current contents and metadata. Repeated reads come
// from the cache, and so does the news that the file does not exist.
func (c *Client) ReadFile(ctx context.Context, path string) (File, error) {
	e, err := c.read(ctx, cache.Contents, path, "")
	if err != nil {
		return File{}, err
	}
	if e.file.Stat.Directory {
		return File{}, notAFile(path)
	}
	return e.file, nil
}

func notAFile(path string) error {
	return api.Errorf(api.ErrWrongType, "%q is a directory, not a file", path)
}

// Stat returns a node's current metadata.
func (c *Client) Stat(ctx context.Context, path string) (Stat, error) {
	e, err := c.read(ctx, cache.Stat, path, "")
	if err != nil {
		return Stat{}, err
	}
	return e.file.Stat, nil
}

// ReadDir returns a directory's children. Up to 1,000 are read at one moment.
// More are read a page at a time: a child that is there throughout appears
// exactly once, and one that comes or goes meanwhile may or may not.
func (c *Client) ReadDir(ctx context.Context, path string) (Listing, error) {
	e, err := c.read(ctx, cache.Listing, path, "")
	if err != nil {
		return Listing{}, err
	}
	return Listing{e.listing}, nil
}

// ReadDirPage returns at most limit children whose names come after the given
// one, and whether there are more. A limit of 0 means the most, 1,000. Pages
// are not cached.
func (c *Client) ReadDirPage(ctx context.Context, path, after string, limit int) (page Listing, more bool, err error) {
	if limit < 0 || limit > api.MaxPageSize {
		return Listing{}, false, api.Errorf(api.ErrInvalid, "a page of %d entries is outside the range of 1 to %d", limit, api.MaxPageSize)
	}
	if !utf8.ValidString(after) {
		return Listing{}, false, api.Errorf(api.ErrInvalid, "the name %.100q to list after is not valid UTF-8", after)
	}
	p, err := c.route(ctx, path)
	if err != nil {
		return Listing{}, false, err
	}
	at, err := p.part(ctx, cache.Listing)
	if err != nil {
		return Listing{}, false, err
	}
	r, _, err := retry(ctx, at, nil, func(m *link.Master) (*chubbyv1.ReadDirResponse, error) {
		return m.ReadDir(ctx, &chubbyv1.ReadDirRequest{Path: p.wire(), After: after, Limit: uint32(limit)})
	})
	return Listing{appendEntries(nil, r)}, r.GetMore(), err
}

// CheckSequencer reports whether the hold that a sequencer describes still
// lasts. Text that is not a sequencer at all gives api.ErrInvalid.
func (c *Client) CheckSequencer(ctx context.Context, sequencer api.Sequencer) (bool, error) {
	hold, err := sequencer.Hold()
	if err != nil {
		return false, err
	}
	e, err := c.read(ctx, cache.Holds, hold.Path, sequencer)
	if err != nil {
		if api.KindOf(err) == api.ErrNotFound { // It names no cell that we know.
			return false, nil
		}
		return false, err
	}
	return slices.Contains(e.digests, sha256.Sum256([]byte(sequencer))), nil
}

// requireSequencer fails with ErrStaleSequencer unless the sequencer is valid.
func (c *Client) requireSequencer(ctx context.Context, sequencer api.Sequencer) error {
	valid, err := c.CheckSequencer(ctx, sequencer)
	if err == nil && !valid {
		return api.Errorf(api.ErrStaleSequencer, "the sequencer is not valid: its hold on the lock is over")
	}
	return err
}
