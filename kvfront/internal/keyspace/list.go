package keyspace

import (
	"context"
	"errors"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

const (
	maxCursors = 4096
	// cursorBits fit the numbers of JavaScript and Lua.
	cursorBits = 53
)

// page returns the names of the files among the next limit children, and the name to go on after, or "" at the end.
func (db DB) page(ctx context.Context, after string, limit int) (files []string, next string, err error) {
	listing, more, err := db.client.ReadDirPage(ctx, strings.TrimSuffix(db.dir, "/"), after, limit)
	if api.KindOf(err) == api.ErrNotFound {
		return nil, "", nil
	}
	for child := range listing.All() {
		if !child.Stat.Directory {
			files = append(files, child.Name)
		}
		if more {
			next = child.Name
		}
	}
	return files, next, err
}

func (db DB) eachPage(ctx context.Context, visit func(files []string) error) error {
	for after := ""; ; {
		files, next, err := db.page(ctx, after, api.MaxPageSize)
		if err == nil {
			err = visit(files)
		}
		if after = next; err != nil || next == "" {
			return err
		}
	}
}

func (db DB) keysOf(ctx context.Context, files []string) ([]string, error) {
	keys := make([]string, 0, len(files))
	for _, name := range files {
		var stored string
		if strings.Contains(name, digestMark) {
			file, err := db.client.ReadFile(ctx, db.dir+name)
			if errors.Is(err, api.ErrNotFound) || errors.Is(err, api.ErrPermission) {
				continue
			} else if err != nil {
				return nil, err
			}
			_, stored = decode(file.Contents)
		}
		keys = append(keys, keyOf(db.dir, name, stored))
	}
	return keys, nil
}

// Each visits the keys, a page at a time. One that is there throughout is visited once.
func (db DB) Each(ctx context.Context, visit func(key string) error) error {
	return db.eachPage(ctx, func(files []string) error {
		keys, err := db.keysOf(ctx, files)
		for i := 0; i < len(keys) && err == nil; i++ {
			err = visit(keys[i])
		}
		return err
	})
}

// Size counts the keys.
func (db DB) Size(ctx context.Context) (keys int, err error) {
	err = db.eachPage(ctx, func(files []string) error {
		keys += len(files)
		return nil
	})
	return keys, err
}

// Scan returns up to count keys from a cursor, and the next cursor. The first and the last are 0.
//
// A cursor is a hash of the last name, so any converter can find its place. If
// that file has gone too, the scan starts again: it may repeat keys, and misses none.
func (db DB) Scan(ctx context.Context, cursor uint64, count int) (keys []string, next uint64, err error) {
	after, err := db.place(ctx, cursor)
	if err != nil {
		return nil, 0, err
	}
	files, last, err := db.page(ctx, after, min(count, api.MaxPageSize))
	if err != nil {
		return nil, 0, err
	}
	if last != "" {
		next = cursorOf(last)
		db.store.remember(next, last)
	}
	keys, err = db.keysOf(ctx, files)
	return keys, next, err
}

func cursorOf(file string) uint64 { return max(1, xxhash.Sum64String(file)>>(64-cursorBits)) }

func (s *Store) remember(cursor uint64, file string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cursors == nil {
		s.cursors = map[uint64]string{}
	}
	for other := range s.cursors {
		if len(s.cursors) < maxCursors {
			break
		}
		delete(s.cursors, other)
	}
	s.cursors[cursor] = file
}

var errFound = errors.New("found")

func (db DB) place(ctx context.Context, cursor uint64) (after string, err error) {
	db.store.mu.Lock()
	after = db.store.cursors[cursor]
	db.store.mu.Unlock()
	if cursor == 0 || after != "" {
		return after, nil
	}
	err = db.eachPage(ctx, func(files []string) error {
		for _, file := range files {
			if cursorOf(file) == cursor {
				after = file
				return errFound
			}
		}
		return nil
	})
	if errors.Is(err, errFound) {
		err = nil
	}
	return after, err
}

// Flush deletes every key, a page at a time. A failure part of the way is api.ErrOutcomeUnknown.
func (db DB) Flush(ctx context.Context) error {
	var begun bool
	var remove func(files []string) error
	remove = func(files []string) error {
		if len(files) == 0 {
			return nil
		}
		var t client.Transaction
		for _, file := range files {
			t.Do = append(t.Do, client.Operation{Action: client.Remove, Path: db.dir + file})
		}
		_, err := db.client.Commit(ctx, t)
		switch begun = begun || err == nil; {
		case api.KindOf(err) != api.ErrNotFound:
			return err
		case len(files) == 1:
			return nil
		}
		// Some have gone by themselves. Listing again might never catch up with expiries.
		if err := remove(files[:len(files)/2]); err != nil {
			return err
		}
		return remove(files[len(files)/2:])
	}
	err := db.eachPage(ctx, remove)
	if err != nil && begun {
		return api.Errorf(api.ErrOutcomeUnknown, "only some of the keys were deleted: %s", err.Error())
	}
	return err
}
