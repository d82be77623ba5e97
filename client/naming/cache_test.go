package naming

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestCacheKeepsItsBudgetAndNeverRevivesAnAnswer(t *testing.T) {
	const budget = 3000
	rapid.Check(t, func(t *rapid.T) {
		c, holding, serial := newCache(budget), map[string]string{}, 0
		names := rapid.StringMatching(`[a-p]`)
		t.Repeat(map[string]func(*rapid.T){
			"put": func(t *rapid.T) {
				name := names.Draw(t, "name")
				serial++
				holding[name] = fmt.Sprint(serial, strings.Repeat("x", rapid.IntRange(0, budget).Draw(t, "size")))
				entry := cached{records: []Record{{Instance: Instance{Host: holding[name]}}}}
				c.put(name, entry)
				if _, _, holds := c.get(name); holds != (entry.size(name) <= budget/2) {
					t.Fatalf("an entry of %d bytes: kept is %v", entry.size(name), holds)
				}
			},
			"get": func(t *rapid.T) {
				name := names.Draw(t, "name")
				if entry, _, holds := c.get(name); holds && entry.records[0].Host != holding[name] {
					t.Fatalf("%s holds an old answer", name)
				}
			},
			"invalidate": func(t *rapid.T) {
				name := names.Draw(t, "name")
				c.invalidate(name)
				delete(holding, name)
			},
			"invalidate all": func(*rapid.T) {
				c.invalidateAll()
				clear(holding)
			},
			"": func(t *rapid.T) {
				used := 0
				for _, half := range []map[string]cached{c.young, c.old} {
					for name, entry := range half {
						used += entry.size(name)
					}
				}
				if used > budget {
					t.Fatalf("%d bytes are in use", used)
				}
			},
		})
	})
}

func TestCacheKeepsWhatIsUsed(t *testing.T) {
	c := newCache(2000)
	c.put("hot", cached{})
	for i := range 100 {
		c.put(fmt.Sprint(i), cached{})
		if _, _, holds := c.get("hot"); !holds {
			t.Fatalf("evicted after %d other names", i)
		}
	}
	if _, known, _ := c.get("0"); known {
		t.Error("an unused name was never evicted")
	}
}
