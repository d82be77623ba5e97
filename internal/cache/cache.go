// Package cache holds the rules of a client's consistent cache: what an
// invalidation drops, which fills it overtakes, and what is evicted. It does no
// I/O and no locking.
package cache

import (
	"container/list"
	"sync/atomic"
)

// Kind is what an entry says about its path.
type Kind uint8

// An invalidation of a node drops every kind but Listing.
const (
	Stat Kind = iota
	Contents
	Holds
	Listing
	kinds
)

// overhead is what an entry costs beside its path and value.
const overhead = 400

// maxHits is how many sweeps an entry can survive without another hit. With
// more than one, hot entries outlast a scan whose entries are each hit once.
const maxHits = 3

// floorShare of a budget is a cache's own, however much the others hold.
const floorShare = 256

// Budget is bytes that caches share. It is safe for concurrent use.
type Budget struct {
	limit int
	used  atomic.Int64
}

// NewBudget returns a budget of limit bytes.
func NewBudget(limit int) *Budget { return &Budget{limit: limit} }

// Cache maps paths to values within a budget of bytes. It evicts the oldest
// entry that has used up its hits, so that a hit only raises a count.
type Cache[V any] struct {
	budget  *Budget
	used    int
	entries [kinds]map[string]*entry[V]
	fills   [kinds]map[string]*Fill
	byAge   list.List
}

type entry[V any] struct {
	value V
	hits  uint8
	kind  Kind
	path  string
	size  int
	place *list.Element
}

// Fill is a read whose reply may become an entry.
type Fill struct {
	kind Kind
	path string
	done chan struct{}
}

// Done is closed when the fill has finished or has been overtaken.
func (f *Fill) Done() <-chan struct{} { return f.done }

// New returns an empty cache that holds at most budget bytes.
func New[V any](budget int) *Cache[V] { return Within[V](NewBudget(budget)) }

// Within returns an empty cache that shares a budget. It evicts only its own
// entries, and gives its bytes back when it is flushed.
func Within[V any](budget *Budget) *Cache[V] {
	c := &Cache[V]{budget: budget}
	c.Flush()
	return c
}

// Get returns the entry for path.
func (c *Cache[V]) Get(kind Kind, path string) (value V, ok bool) {
	e := c.entries[kind][path]
	if e == nil {
		return value, false
	}
	e.hits = min(e.hits+1, maxHits)
	return e.value, true
}

// Used returns the bytes that the entries are charged.
func (c *Cache[V]) Used() int { return c.used }

// Begin starts a fill, or returns the one under way with mine false. It must
// come before the read is sent: the reply and an invalidation travel on
// different connections, so the invalidation may arrive first.
func (c *Cache[V]) Begin(kind Kind, path string) (fill *Fill, mine bool) {
	if f := c.fills[kind][path]; f != nil {
		return f, false
	}
	f := &Fill{kind: kind, path: path, done: make(chan struct{})}
	c.fills[kind][path] = f
	return f, true
}

// UnderWay returns the fill that Begin would join, or nil.
func (c *Cache[V]) UnderWay(kind Kind, path string) *Fill { return c.fills[kind][path] }

// Put keeps a value that is known to be current. It overtakes any fill.
func (c *Cache[V]) Put(kind Kind, path string, value V, size int) {
	c.drop(kind, path)
	fill, _ := c.Begin(kind, path)
	c.Finish(fill, value, size)
}

// Abandon ends a fill without an entry. It reports whether the fill was still under way.
func (c *Cache[V]) Abandon(f *Fill) bool {
	if c.fills[f.kind][f.path] != f {
		return false
	}
	delete(c.fills[f.kind], f.path)
	close(f.done)
	return true
}

// Finish keeps value, of the given size, unless the fill was overtaken.
func (c *Cache[V]) Finish(f *Fill, value V, size int) {
	size += len(f.path) + overhead
	if !c.Abandon(f) || size > c.budget.limit {
		return
	}
	c.drop(f.kind, f.path)
	for int(c.budget.used.Load())+size > c.budget.limit && c.used+size > c.budget.limit/floorShare {
		if c.used == 0 {
			return
		}
		c.evict()
	}
	e := &entry[V]{value: value, kind: f.kind, path: f.path, size: size}
	e.place = c.byAge.PushBack(e)
	c.entries[f.kind][f.path] = e
	c.charge(size)
}

func (c *Cache[V]) charge(size int) {
	c.used += size
	c.budget.used.Add(int64(size))
}

func (c *Cache[V]) evict() {
	oldest := c.byAge.Front()
	e, _ := oldest.Value.(*entry[V])
	if e.hits > 0 {
		e.hits--
		c.byAge.MoveToBack(oldest)
		return
	}
	c.remove(e)
}

func (c *Cache[V]) remove(e *entry[V]) {
	delete(c.entries[e.kind], e.path)
	c.byAge.Remove(e.place)
	c.charge(-e.size)
}

func (c *Cache[V]) drop(kind Kind, path string) {
	if e := c.entries[kind][path]; e != nil {
		c.remove(e)
	}
	if f := c.fills[kind][path]; f != nil {
		c.Abandon(f)
	}
}

// InvalidateNode drops what is known of the node at path, and overtakes its fills.
func (c *Cache[V]) InvalidateNode(path string) {
	for kind := range Listing {
		c.drop(kind, path)
	}
}

// InvalidateListing drops the listing of the directory at path, and overtakes its fill.
func (c *Cache[V]) InvalidateListing(path string) { c.drop(Listing, path) }

// InvalidateRights drops everything, since the cache does not know what rests on which right.
func (c *Cache[V]) InvalidateRights(string) { c.Flush() }

// Flush drops every entry and overtakes every fill.
func (c *Cache[V]) Flush() {
	for kind := range kinds {
		for _, f := range c.fills[kind] {
			close(f.done)
		}
		c.fills[kind] = map[string]*Fill{}
		c.entries[kind] = map[string]*entry[V]{}
	}
	c.byAge.Init()
	c.charge(-c.used)
}
