package cache

import (
	"maps"
	"testing"

	"pgregory.net/rapid"
)

type key struct {
	kind Kind
	path string
}

func done(f *Fill) bool {
	select {
	case <-f.Done():
		return true
	default:
		return false
	}
}

func keep(c *Cache[int], kind Kind, path string, value, size int) {
	fill, _ := c.Begin(kind, path)
	c.Finish(fill, value, size)
}

func TestTheCacheKeepsOnlyWhatNoInvalidationHasTouched(t *testing.T) {
	paths := rapid.SampledFrom([]string{"", "/a", "/a/b"})
	allKinds := rapid.SampledFrom([]Kind{Stat, Contents, Holds, Listing})
	rapid.Check(t, func(t *rapid.T) {
		const roomy = 1 << 20
		budget := rapid.SampledFrom([]int{0, 1000, 3000, roomy}).Draw(t, "budget")
		c := New[int](budget)
		// Each value is also its size.
		kept, underWay := map[key]int{}, map[key]*Fill{}
		var fills []*Fill
		keyOf := map[*Fill]key{}
		drop := func(match func(key) bool) {
			maps.DeleteFunc(kept, func(k key, _ int) bool { return match(k) })
			maps.DeleteFunc(underWay, func(k key, _ *Fill) bool { return match(k) })
		}
		begin := func(t *rapid.T) *Fill {
			k := key{allKinds.Draw(t, "kind"), paths.Draw(t, "path")}
			fill, mine := c.Begin(k.kind, k.path)
			if joined := underWay[k]; mine != (joined == nil) || !mine && fill != joined {
				t.Fatalf("Begin gives %p, %t, with %p under way", fill, mine, joined)
			}
			underWay[k], keyOf[fill], fills = fill, k, append(fills, fill)
			return fill
		}
		someFill := func(t *rapid.T) (fill *Fill, live bool) {
			if len(fills) == 0 || rapid.Bool().Draw(t, "new") {
				fill = begin(t)
			} else {
				fill = fills[rapid.IntRange(0, len(fills)-1).Draw(t, "fill")]
			}
			if live = underWay[keyOf[fill]] == fill; live {
				delete(underWay, keyOf[fill])
			}
			return fill, live
		}
		finish := func(t *rapid.T) {
			fill, live := someFill(t)
			k, size := keyOf[fill], rapid.IntRange(0, 1000).Draw(t, "size")
			c.Finish(fill, size, size)
			if live && size+len(k.path)+overhead <= budget {
				kept[k] = size
				if _, ok := c.Get(k.kind, k.path); !ok {
					t.Fatalf("%v fits, and was not kept", k)
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"begin":        func(t *rapid.T) { begin(t) },
			"finish":       finish,
			"finish again": finish,
			"abandon": func(t *rapid.T) {
				if fill, live := someFill(t); c.Abandon(fill) != live {
					t.Fatalf("Abandon should give %t", live)
				}
			},
			"invalidate a node": func(t *rapid.T) {
				path := paths.Draw(t, "path")
				c.InvalidateNode(path)
				drop(func(k key) bool { return k.path == path && k.kind != Listing })
			},
			"invalidate a listing": func(t *rapid.T) {
				path := paths.Draw(t, "path")
				c.InvalidateListing(path)
				drop(func(k key) bool { return k == key{Listing, path} })
			},
			"flush": func(*rapid.T) {
				c.Flush()
				drop(func(key) bool { return true })
			},
			"": func(t *rapid.T) {
				used, seen := 0, map[key]bool{}
				for fill, k := range keyOf {
					if done(fill) == (underWay[k] == fill) {
						t.Fatalf("a fill of %v is done: %t", k, done(fill))
					}
					got, ok := c.Get(k.kind, k.path)
					if want, may := kept[k]; ok && (!may || got != want) || !ok && may && budget == roomy {
						t.Fatalf("%v gives %d, %t, and should give %d, %t", k, got, ok, want, may)
					}
					if ok && !seen[k] {
						used, seen[k] = used+got+len(k.path)+overhead, true
					}
				}
				if c.Used() != used || used > budget {
					t.Fatalf("the entries cost %d and are charged %d, of %d", used, c.Used(), budget)
				}
			},
		})
	})
}

func TestAnEntryThatIsReadOutlastsOlderAndNewerOnes(t *testing.T) {
	c := New[int](3 * (overhead + len("/a")))
	for _, path := range []string{"/a", "/b", "/c", "/d", "/e", "/f", "/g"} {
		keep(c, Contents, path, 0, 0)
		if _, ok := c.Get(Contents, "/a"); !ok {
			t.Fatalf("%s has pushed out the entry that is in use", path)
		}
	}
}

func TestAHitAllocatesNothing(t *testing.T) {
	c := New[int](1 << 20)
	keep(c, Contents, "/a", 1, 0)
	if allocations := testing.AllocsPerRun(100, func() { c.Get(Contents, "/a") }); allocations != 0 {
		t.Errorf("a hit makes %v allocations", allocations)
	}
}

func TestCachesThatShareABudgetStayWithinItAndTheirFloors(t *testing.T) {
	const limit = floorShare * 1000
	rapid.Check(t, func(t *rapid.T) {
		budget := NewBudget(limit)
		caches := []*Cache[int]{Within[int](budget), Within[int](budget), Within[int](budget)}
		someCache := func(t *rapid.T) *Cache[int] { return caches[rapid.IntRange(0, len(caches)-1).Draw(t, "cache")] }
		t.Repeat(map[string]func(*rapid.T){
			"keep": func(t *rapid.T) {
				c, path := someCache(t), rapid.StringMatching("/[a-e]").Draw(t, "path")
				size := rapid.SampledFrom([]int{0, limit / 4, limit - overhead - len(path)}).Draw(t, "size")
				keep(c, Contents, path, 0, size)
				if _, ok := c.Get(Contents, path); !ok && size == 0 {
					t.Fatalf("the others have left no room for the smallest entry")
				}
			},
			"flush": func(t *rapid.T) { someCache(t).Flush() },
			"": func(t *rapid.T) {
				used := 0
				for _, c := range caches {
					used += c.Used()
				}
				if charged := int(budget.used.Load()); charged != used || used > limit+len(caches)*limit/floorShare {
					t.Fatalf("the caches use %d bytes and are charged %d, of %d", used, charged, limit)
				}
			},
		})
	})
}
