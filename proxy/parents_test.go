package proxy

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/cache"
)

func TestAFailedParentMovesOnlyItsOwnShare(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		some := func(n int) (all []*parent) {
			for range n {
				all = append(all, &parent{address: fmt.Sprint("192.0.2.1:", random.Uint32())})
			}
			return all
		}
		r := &routes{parents: some(2 + random.IntN(6)), standbys: some(random.IntN(3))}
		reversed := &routes{parents: slices.Clone(r.parents), standbys: r.standbys}
		slices.Reverse(reversed.parents)
		failed, shares, heirs := r.parents[0], map[*parent]int{}, map[*parent]bool{}
		const paths = 2000
		for i := range paths {
			path, up := fmt.Sprint("/f", i), func(*parent) bool { return true }
			before, after := r.choose(path, up), r.choose(path, func(at *parent) bool { return at != failed })
			if shares[before]++; before != reversed.choose(path, up) || after == failed || before != failed && after != before {
				t.Fatalf("seed %d: %s goes from %s to %s", seed, path, before.address, after.address)
			}
			if before == failed {
				heirs[after] = true
			}
		}
		for _, at := range r.parents {
			if even := paths / len(r.parents); shares[at] < even*2/3 || shares[at] > even*3/2 || heirs[at] != (len(r.standbys) == 0 && at != failed) {
				t.Fatalf("seed %d: one of %d parents has %d paths, and inherits: %v", seed, len(r.parents), shares[at], heirs[at])
			}
		}
		if len(r.standbys) > 0 && len(heirs) != 1 {
			t.Fatalf("seed %d: %d standbys share one parent's paths", seed, len(heirs))
		}
	}
}

func TestEachFileIsCachedByOneParentOrItsStandby(t *testing.T) {
	const files = 60
	x := newSite(t)
	a, b, standby := x.proxy(Config{}), x.proxy(Config{}), x.proxy(Config{})
	for i := range files {
		x.write(strconv.Itoa(i), "old")
	}
	readAllThroughANewChild := func(down int) {
		child := x.proxy(Config{Cell: []string{a.Addr(), b.Addr()}, Standbys: []string{standby.Addr()}})
		x.await("the child has found its parents", func() bool {
			r := child.routes.Load()
			return r != nil && len(slices.DeleteFunc(slices.Concat(r.parents, r.standbys), func(at *parent) bool { return !at.link.Connected() })) == 3-down
		})
		c := x.client(child, client.Config{})
		for i := range files {
			x.reads(c, strconv.Itoa(i), "old")
		}
	}
	cachedBy := func(p running) (names []string) {
		p.do(func() {
			for i := range files {
				if name := strconv.Itoa(i); p.get(place{cache.Contents, "/" + name}) != nil {
					names = append(names, name)
				}
			}
		})
		return names
	}
	readAllThroughANewChild(0)
	ofA, ofB := cachedBy(a), cachedBy(b)
	if len(ofA) == 0 || len(ofB) == 0 || len(ofA)+len(ofB) != files || len(cachedBy(standby)) != 0 {
		t.Fatalf("the parents cache %v and %v, and the standby %v", ofA, ofB, cachedBy(standby))
	}
	a.shutDown()
	if n := x.masterReads(func() { readAllThroughANewChild(1) }); n != uint64(len(ofA)) || !slices.Equal(cachedBy(standby), ofA) || !slices.Equal(cachedBy(b), ofB) {
		t.Fatalf("after %d reads the standby caches %v, want %v; and the other parent %v, want %v", n, cachedBy(standby), ofA, cachedBy(b), ofB)
	}
}
