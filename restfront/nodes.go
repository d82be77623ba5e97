package restfront

import (
	"context"
	"net/http"
	"sort"
	"strconv"
	"sync"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/client"
)

func (s *Server) getNode(r *request) (response, error) {
	ctx, cancel := s.callContext(r)
	defer cancel()
	stat, err := r.client.Stat(ctx, r.path)
	if err != nil {
		return response{}, err
	}
	return jsonResponse(http.StatusOK, statMessage(stat)), nil
}

func (s *Server) getDir(r *request) (response, error) {
	limit, after := api.MaxPageSize, r.query.Get("after")
	if r.query.Has("limit") {
		var err error
		if limit, err = strconv.Atoi(r.query.Get("limit")); err != nil || limit < 1 || limit > api.MaxPageSize {
			return response{}, api.Errorf(api.ErrInvalid, "limit is %.100q, and must be a number from 1 to %d", r.query.Get("limit"), api.MaxPageSize)
		}
	}
	ctx, cancel := s.callContext(r)
	defer cancel()
	listing, more, err := s.list(ctx, r.client, r.path, after, limit)
	if err != nil {
		return response{}, err
	}
	start := sort.Search(listing.Len(), func(i int) bool { return listing.At(i).Name > after })
	end := min(start+limit, listing.Len())
	page := &restv1.Listing{More: more || end < listing.Len()}
	for i := start; i < end; i++ {
		child := listing.At(i)
		page.Entries = append(page.Entries, &chubbyv1.DirEntry{Name: child.Name, Stat: statMessage(child.Stat)})
	}
	return jsonResponse(http.StatusOK, page), nil
}

// list returns a listing that covers the page, and whether more follows it. The
// cache holds only whole listings, and fetching a large one for each page would
// be quadratic, so the cache is used once a directory is known to be small.
func (s *Server) list(ctx context.Context, c *client.Client, path, after string, limit int) (client.Listing, bool, error) {
	if s.small.has(path) {
		listing, err := c.ReadDir(ctx, path)
		if listing.Len() > api.MaxPageSize {
			s.small.remove(path)
		}
		return listing, false, err
	}
	listing, more, err := c.ReadDirPage(ctx, path, after, limit)
	if err == nil && after == "" && !more {
		s.small.add(path)
	}
	return listing, more, err
}

const maxSmallDirectories = 4096

// smallDirectories are those that fitted in one page when last listed. It is only a hint.
type smallDirectories struct {
	mu    sync.Mutex
	paths map[string]bool
}

func (d *smallDirectories) has(path string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.paths[path]
}

func (d *smallDirectories) add(path string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.paths == nil || len(d.paths) == maxSmallDirectories {
		d.paths = map[string]bool{}
	}
	d.paths[path] = true
}

func (d *smallDirectories) remove(path string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.paths, path)
}

func statMessage(stat client.Stat) *chubbyv1.Stat {
	message := &chubbyv1.Stat{
		Instance:          stat.Instance,
		ContentGeneration: stat.ContentGeneration,
		LockGeneration:    stat.LockGeneration,
		AclGeneration:     stat.ACLGeneration,
		Checksum:          stat.Checksum,
		Size:              uint32(stat.Size),
		Directory:         stat.Directory,
		Ephemeral:         stat.Ephemeral,
		Acl:               &chubbyv1.ACL{Read: stat.ACL.Read, Write: stat.ACL.Write, Change: stat.ACL.Change},
		LockMode:          chubbyv1.LockMode(stat.Lock),
		Holders:           uint32(stat.Holders),
		ContentsHeld:      stat.ContentsHeld,
		Version:           stat.Version,
	}
	if stat.Mirror != (client.Mirror{}) {
		message.Mirror = &chubbyv1.Mirror{Name: stat.Mirror.Name, Principal: stat.Mirror.Principal}
	}
	if !stat.Expires.IsZero() {
		message.ExpiresUnixMs = stat.Expires.UnixMilli()
	}
	return message
}
