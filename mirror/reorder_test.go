package mirror

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// history makes random changes under root, and returns what Follow shows of them.
func history(source site, root string, random *rand.Rand) (changes []client.Change, last client.Revision) {
	t, ctx := source.t, source.t.Context()
	before := source.put(api.Root+"/mark", "")
	must(t, source.Mkdir(ctx, root))
	for i := range 120 {
		at := root
		for range 1 + random.IntN(3) {
			at += "/" + string(rune('a'+random.IntN(2)))
		}
		action := []client.Action{client.Put, client.MakeDirectory, client.MakeDirectory, client.Remove, client.Remove}[random.IntN(5)]
		op := client.Operation{Action: action, Path: at}
		if action == client.Put {
			op.Contents = fmt.Append(nil, i)
		}
		_, _ = source.Commit(ctx, client.Transaction{Do: []client.Operation{op}}) // Many do not fit the tree as it is.
	}
	source.put(root+"/end", "")
	done := errors.New("done")
	err := source.Follow(ctx, root, client.FollowOptions{After: before}, func(u client.Update) error {
		if changes, last = append(changes, u.Changes...), u.Revision; changes[len(changes)-1].Path == root+"/end" {
			return done
		}
		return nil
	})
	if !errors.Is(err, done) {
		t.Fatal(err)
	}
	return changes, last
}

// The worker is told what a partitioned source may tell it: each directory's
// changes in order, directories in any order, and a new snapshot at any time.
func TestChangesMayBeReorderedAcrossDirectories(t *testing.T) {
	source, target := twoSites(t)
	for seed := range uint64(12) {
		random, ctx := rand.New(rand.NewPCG(seed, 0)), t.Context()
		from, to := fmt.Sprint(from, seed), fmt.Sprint(to, seed)
		changes, revision := history(source, from, random)
		queues := map[string][]client.Change{}
		for _, change := range changes {
			queues[path.Dir(change.Path)] = append(queues[path.Dir(change.Path)], change)
		}

		m, err := New(Config{Source: source.Client, Target: target.Client, From: from, To: to})
		must(t, err)
		lock, err := target.Open(ctx, api.MirrorLock(m.name), client.OpenOptions{Write: true, Create: client.MayCreate, Parents: true})
		must(t, err)
		sequencer, err := lock.Acquire(ctx, client.LockOptions{})
		must(t, err)
		w := newWorker(m, sequencer)

		shown := map[string]client.Change{}
		for len(queues) > 0 {
			dir := slices.Sorted(maps.Keys(queues))[random.IntN(len(queues))]
			n := 1 + random.IntN(min(len(queues[dir]), 3))
			words := []word{{Update: client.Update{Changes: queues[dir][:n], Revision: revision}}}
			for _, change := range queues[dir][:n] {
				if shown[change.Path] = change; change.Deleted {
					delete(shown, change.Path)
				}
			}
			if queues[dir] = queues[dir][n:]; len(queues[dir]) == 0 {
				delete(queues, dir)
			}
			if random.IntN(10) == 0 {
				// An empty start, without a partition, must delete nothing.
				before := target.tree(to)
				must(t, w.handle(ctx, []word{{Update: client.Update{Reset: true, Changes: changes[:1], Revision: revision + ","}}}))
				if got := target.tree(to); !maps.Equal(got, before) {
					t.Fatalf("seed %d: part of a snapshot made %q of %q", seed, got, before)
				}
				words[0].Reset, words[0].Changes = true, nil
				for _, path := range slices.Sorted(maps.Keys(shown)) {
					words[0].Changes = append(words[0].Changes, shown[path])
				}
			}
			must(t, w.handle(ctx, words))
			if len(w.refused) > 0 {
				t.Fatalf("seed %d: %v", seed, w.refused)
			}
		}
		if got, want := target.tree(to), source.tree(from); !maps.Equal(got, want) || w.trouble() != nil {
			t.Fatalf("seed %d: the copy is\n%q, and the original\n%q; trouble: %v", seed, got, want, w.trouble())
		}
	}
}
