package keyspace

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/wait"
)

// Databases is how many there are. They are numbered from 0.
const Databases = 16

// longestExpiryPause ends the doubling pauses of a read of an expired file, at a quarter of a second in all.
const longestExpiryPause = 128 * time.Millisecond

var directories = func() (dirs [Databases]string) {
	for i := range dirs {
		dirs[i] = api.KVDir + "/" + strconv.Itoa(i) + "/"
	}
	return dirs
}()

// Store is what one converter's connections share. All of it only saves work,
// so converters need not agree on it. The zero Store is ready to use.
type Store struct {
	mu sync.Mutex
	// turns has an entry for each key that is being read in order to be changed.
	turns map[turnKey]*turn
	// cursors has the name after which each recent scan goes on.
	cursors map[uint64]string
}

// DB is one database, with one caller's rights.
type DB struct {
	store  *Store
	client *client.Client
	dir    string
}

// DB returns a database as the client's caller may use it.
func (s *Store) DB(c *client.Client, number int) DB { return DB{s, c, directories[number]} }

// Open opens a key's file for locking. If there is none, it becomes an empty string.
func (db DB) Open(ctx context.Context, name string, lockDelay time.Duration) (client.Handle, error) {
	k, err := locate(db.dir, name)
	if err != nil {
		return client.Handle{}, err
	}
	return db.client.Open(ctx, k.path, client.OpenOptions{
		Write: true, LockDelay: lockDelay, Create: client.MayCreate, Parents: true, Contents: encode(k, Value{Type: String}),
	})
}

// Visible returns nil if the caller may read the directory that a key is in.
func (db DB) Visible(ctx context.Context, name string) error {
	k, err := locate(db.dir, name)
	if err == nil {
		_, err = db.client.Stat(ctx, k.dir())
	}
	if api.KindOf(err) == api.ErrNotFound {
		return nil
	}
	return err
}

// Get returns a key's value. One read is at one moment already, and so needs no transaction.
func (db DB) Get(ctx context.Context, name string) (Value, error) {
	k, err := locate(db.dir, name)
	if err != nil {
		return Value{}, err
	}
	var stat client.Stat
	return db.read(ctx, k.path, &stat)
}

// read returns a node's value, and its metadata in stat.
//
// Only the master ends a key's life, so no clock here can make that early. But
// deleting takes it a moment, which a reader waits for so as not to see the key late.
func (db DB) read(ctx context.Context, path string, stat *client.Stat) (Value, error) {
	for pause := time.Millisecond; ; pause *= 2 {
		file, err := db.client.ReadFile(ctx, path)
		if err != nil && api.KindOf(err) == api.ErrWrongType {
			if *stat, err = db.client.Stat(ctx, path); err == nil && stat.Directory {
				return Value{Type: Directory}, nil
			} else if err == nil {
				continue
			}
		}
		if *stat = file.Stat; err != nil {
			if api.KindOf(err) == api.ErrNotFound {
				err = nil
			}
			return Value{}, err
		}
		if stat.Expires.IsZero() && !strings.HasPrefix(file.Contents, anyMarker) {
			return Value{Type: String, Data: file.Contents}, nil
		}
		if format, later := laterFormat(file.Contents); later {
			return Value{}, api.Errorf(api.ErrInternal, "%q is stored in format %d, and this converter knows only format 1; upgrade it", path, format)
		}
		v, _ := decode(file.Contents)
		if stat.Expires.IsZero() {
			return v, nil
		}
		if pause > longestExpiryPause || time.Now().Before(stat.Expires) {
			v.Expiry = Expiry{at: stat.Expires.UnixMilli(), stored: true}
			return v, nil
		}
		wait.For(ctx, pause)
	}
}
