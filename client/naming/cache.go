package naming

import (
	"maps"
	"slices"

	"github.com/chubby/chubby/api/chubbyv1"
)

// What an entry, a record and a Meta entry cost beside their text.
const (
	entryOverhead  = 100
	recordOverhead = 64
	metaOverhead   = 80
)

// cache holds answers within a budget of bytes. An answer that no longer holds
// stays, as the last known. The cache does no locking.
//
// It has two halves: when the young one is full the old one is dropped, and a
// hit in the old one moves to the young. That comes close to evicting the least
// recently used, with no list to keep.
type cache struct {
	half, used int
	young, old map[string]cached
	// era is that of the answers that hold. It is never 0.
	era uint64
}

type cached struct {
	records []Record
	era     uint64
	exists  bool
}

func newCache(budget int) *cache {
	return &cache{half: budget / 2, young: map[string]cached{}, era: 1}
}

// get returns the last known answer, if there is one, and whether it still holds.
func (c *cache) get(name string) (entry cached, known, holds bool) {
	if entry, known = c.young[name]; !known {
		if entry, known = c.old[name]; known {
			c.store(name, entry)
		}
	}
	return entry, known, entry.era == c.era
}

func (c *cache) put(name string, entry cached) {
	entry.era = c.era
	c.store(name, entry)
}

func (c *cache) store(name string, entry cached) {
	delete(c.old, name)
	if previous, ok := c.young[name]; ok {
		c.used -= previous.size(name)
		delete(c.young, name)
	}
	size := entry.size(name)
	if size > c.half {
		return
	}
	if c.used+size > c.half {
		c.old, c.young, c.used = c.young, map[string]cached{}, 0
	}
	c.young[name] = entry
	c.used += size
}

func (c *cache) invalidate(name string) {
	for _, half := range [...]map[string]cached{c.young, c.old} {
		if entry, ok := half[name]; ok {
			entry.era = 0
			half[name] = entry
		}
	}
}

func (c *cache) invalidateAll() { c.era++ }

func (e cached) size(name string) int {
	size := entryOverhead + len(name)
	for _, r := range e.records {
		size += recordOverhead + len(r.Name) + len(r.Host)
		for key, value := range r.Meta {
			size += metaOverhead + len(key) + len(value)
		}
	}
	return size
}

// answer copies the records, because callers like to shuffle and sort them.
func (e cached) answer(name string, stale bool) Answer {
	answer := Answer{Result: Result{Name: name, Records: slices.Clone(e.records), Stale: stale}}
	for i := range answer.Records {
		answer.Records[i].Meta = maps.Clone(answer.Records[i].Meta)
	}
	if !e.exists {
		answer.Err = notFound(name)
	}
	return answer
}

func recordsFromWire(wire []*chubbyv1.NameRecord) []Record {
	records := slices.Grow([]Record(nil), len(wire))
	for _, r := range wire {
		records = append(records, Record{r.GetName(), Instance{
			Host:        r.GetHost(),
			Port:        uint16(r.GetPort()),
			Priority:    uint16(r.GetPriority()),
			Weight:      uint16(r.GetWeight()),
			Meta:        r.GetMeta(),
			WhileLocked: r.GetWhileLocked(),
		}})
	}
	return records
}

// eachName calls visit with the records of each name, which are side by side.
func eachName(wire []*chubbyv1.NameRecord, visit func(name string, records []Record)) {
	for len(wire) > 0 {
		name, n := wire[0].GetName(), 1
		for n < len(wire) && wire[n].GetName() == name {
			n++
		}
		visit(name, recordsFromWire(wire[:n]))
		wire = wire[n:]
	}
}
