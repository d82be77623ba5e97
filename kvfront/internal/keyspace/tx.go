package keyspace

import (
	"context"
	"errors"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

const (
	// MaxKeys is the most different keys in one transaction.
	MaxKeys = api.MaxCommitItems
	// maxBytes bounds the values that one transaction has in memory.
	maxBytes = 32 << 20
	// fewKeys are found faster without an index.
	fewKeys = 8
)

// ErrSpansDirectories is the cause of the failure of a transaction whose keys no one commit can cover.
var ErrSpansDirectories = errors.New("one command, transaction or script must keep to one directory")

// Tx reads and changes keys as if at one moment. See [DB.Run]. After its first
// failure, reads find nothing and writes do nothing. The zero Tx is ready to
// use, and one that is used again allocates nothing.
type Tx struct {
	ctx     context.Context
	db      DB
	err     error
	entries []entry
	index   map[string]int
	bytes   int
}

// entry is a key that a transaction has used.
type entry struct {
	key
	value Value
	// stat is the file's when it was read, and after a commit its new one. It is zero for no file.
	stat          client.Stat
	read, written bool
}

// Stamp tells apart the values that a key has had. That of a missing key is zero.
type Stamp struct{ instance, generation uint64 }

func stampOf(stat *client.Stat) Stamp { return Stamp{stat.Instance, stat.ContentGeneration} }

// Err returns the transaction's failure, if it has had one.
func (tx *Tx) Err() error { return tx.err }

// Fail makes the transaction change nothing, and end with err unless it has failed already.
func (tx *Tx) Fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// Reset lets go of all that the last run has read and written.
func (tx *Tx) Reset() {
	if clear(tx.entries); len(tx.entries) > fewKeys {
		tx.entries = nil
	}
	*tx = Tx{entries: tx.entries[:0]}
}

// Get returns a key's value.
func (tx *Tx) Get(name string) Value {
	if e := tx.load(name); e != nil {
		return e.value
	}
	return Value{}
}

// Stat returns a key's path and metadata, and whether this transaction has
// written it. If so, the metadata is right only once Run has returned.
func (tx *Tx) Stat(name string) (path string, stat client.Stat, written bool) {
	if e := tx.load(name); e != nil {
		return e.path, e.stat, e.written
	}
	return "", stat, false
}

// Stamp returns the stamp of a key that the transaction has not written.
func (tx *Tx) Stamp(name string) Stamp {
	_, stat, _ := tx.Stat(name)
	return stampOf(&stat)
}

// Put gives a key a value. One whose expiry is over deletes it.
func (tx *Tx) Put(name string, v Value) {
	if len(v.Data) > api.MaxFileSize {
		tx.Fail(TooLarge(int64(len(v.Data))))
	}
	if v.Expiry.past() {
		v = Value{}
	}
	if e := tx.find(name); e != nil {
		tx.hold(e, v)
		e.written = true
	}
}

// TooLarge returns the error for a value of this size.
func TooLarge(size int64) error {
	return api.Errorf(api.ErrTooLarge, "a value of %d bytes is over the limit of %d (256 KiB)", size, api.MaxFileSize)
}

// Delete deletes a key, and reports whether it existed.
func (tx *Tx) Delete(name string) bool {
	existed := tx.Get(name).Exists()
	if existed {
		tx.Put(name, Value{})
	}
	return existed
}

func (tx *Tx) hold(e *entry, v Value) {
	if tx.bytes += len(v.Data) - len(e.value.Data); tx.bytes > maxBytes {
		tx.Fail(api.Errorf(api.ErrTooLarge, "one command, transaction or script may use at most %d MiB of values", maxBytes>>20))
	}
	e.value = v
}

// load is find, for an entry whose value is known.
func (tx *Tx) load(name string) *entry {
	e := tx.find(name)
	if e == nil || e.read || e.written {
		return e
	}
	v, err := tx.db.read(tx.ctx, e.path, &e.stat)
	tx.Fail(err)
	tx.hold(e, v)
	e.read = true
	return e
}

// find returns a key's entry, which is good until the next call, or nil after a failure.
func (tx *Tx) find(name string) *entry {
	k, err := locate(tx.db.dir, name)
	if tx.Fail(err); tx.err != nil {
		return nil
	}
	if i, ok := tx.index[k.path]; ok {
		return &tx.entries[i]
	}
	for i := range min(len(tx.entries), fewKeys) {
		if tx.entries[i].path == k.path {
			return &tx.entries[i]
		}
	}
	switch n := len(tx.entries); {
	case n == MaxKeys:
		tx.err = api.Errorf(api.ErrTooLarge, "one command, transaction or script may use at most %d keys", MaxKeys)
		return nil
	case n > 0 && k.dir() != tx.entries[0].dir():
		tx.err = api.Errorf(api.ErrInvalid, "%.100q and %.100q: %w", tx.entries[0].path, k.path, ErrSpansDirectories)
		return nil
	case n == fewKeys:
		tx.index = map[string]int{k.path: n}
	case n > fewKeys:
		tx.index[k.path] = n
	}
	tx.entries = append(tx.entries, entry{key: k})
	return &tx.entries[len(tx.entries)-1]
}
