package mirror

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testrelay"
)

// checkOrder watches a copy of a source in which round n writes n to first/a and
// first/b in one commit, and then to second/c.
func checkOrder(ctx context.Context, target site) {
	values := map[string]int{}
	_ = target.Follow(ctx, to, client.FollowOptions{}, func(u client.Update) error { // It ends with ctx.
		for _, change := range u.Changes {
			name := strings.TrimPrefix(change.Path, to+"/")
			n, err := strconv.Atoi(change.Contents)
			if err != nil {
				continue
			}
			if n < values[name] || name == "second/c" && !u.Reset && n > values["first/a"] {
				target.t.Errorf("%s became %d in a copy that had %v", name, n, values)
			}
			values[name] = n
		}
		if values["first/a"] != values["first/b"] {
			target.t.Errorf("a copy shows half a commit: %v", values)
		}
		return nil
	})
}

func TestADozenCopiesFollowOneSourceThroughDelayAndCuts(t *testing.T) {
	const copies, rounds, seed = 12, 60, 1
	random := rand.New(rand.NewPCG(seed, 0))
	source := newSite(t, "global")
	round := func(n int) client.Revision {
		value := []byte(strconv.Itoa(n))
		source.commit(client.Operation{Path: from + "/first/a", Contents: value}, client.Operation{Path: from + "/first/b", Contents: value})
		return source.put(from+"/second/c", string(value))
	}
	round(0)
	targets, mirrors := make([]site, copies), make([]running, copies)
	readers := make([]*client.Client, copies)
	lag := func(i int) { mirrors[i].toSource.Delay(testrelay.Both, time.Duration(i+1)*10*time.Millisecond) }
	for i := range targets {
		targets[i] = newSite(t, fmt.Sprint("site", i))
		readers[i] = targets[i].cell.ClientWith(t, client.Config{Cells: map[string][]string{"global": source.cell.Addresses()}})
		mirrors[i] = start(source, targets[i])
		lag(i)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var watchers sync.WaitGroup
	defer watchers.Wait()
	defer cancel()
	for i, m := range mirrors {
		m.awaitReady()
		watchers.Go(func() { checkOrder(ctx, targets[i]) })
	}

	for n := 1; n <= rounds; n++ {
		i := random.IntN(copies)
		switch link := mirrors[i].toSource; random.IntN(5) {
		case 0:
			link.Blackhole(testrelay.Both)
		case 1:
			link.Drop()
		case 2:
			mirrors[i].toTarget.Drop()
		default:
			link.Heal()
			lag(i)
		}
		if n == rounds/2 {
			source.cell.Restart(0)
		}
		source.put(fmt.Sprint(from, "/churn/", n), "x")
		if n > 3 {
			source.remove(fmt.Sprint(from, "/churn/", n-3))
		}
		written, reader := round(n), readers[random.IntN(copies)]
		path, err := reader.AtLeast(ctx, to+"/second/c", written)
		must(t, err)
		if file, err := reader.ReadFile(ctx, path); err != nil || file.Contents != strconv.Itoa(n) {
			t.Fatalf("after the write of %d, %s is %q, %v", n, path, file.Contents, err)
		}
		time.Sleep(30 * time.Millisecond) // So that a cut spans several rounds, and a link has changes in flight.
	}

	for i, m := range mirrors {
		m.toSource.Heal()
		lag(i)
	}
	for i, m := range mirrors {
		targets[i].awaitCopyOf(source)
		m.awaitReady()
	}
}
