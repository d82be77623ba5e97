package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func Example() {
	addresses, stop := startCell()
	defer stop()
	ctx := context.Background()

	c, err := client.New(client.Config{Addresses: addresses})
	exitOn(err)
	defer c.Close()

	_, err = c.WriteFile(ctx, "/ls/local/greeting", []byte("hello"))
	exitOn(err)
	file, err := c.ReadFile(ctx, "/ls/local/greeting")
	exitOn(err)
	fmt.Println(file.Contents, file.Stat.ContentGeneration)

	_, err = c.ReadFile(ctx, "/ls/local/missing")
	fmt.Println(errors.Is(err, api.ErrNotFound))
	// Output:
	// hello 1
	// true
}

func ExampleClient_Commit() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	claim := client.Transaction{
		Parents: true,
		If:      []client.Condition{{Path: "/ls/local/job/owner", Absent: true}},
		Do: []client.Operation{
			{Path: "/ls/local/job/owner", Contents: []byte("worker-7"), TTL: time.Hour},
			{Path: "/ls/local/job/state", Contents: []byte("running")},
		},
	}
	_, err := c.Commit(ctx, claim)
	exitOn(err)
	_, err = c.Commit(ctx, claim)
	fmt.Println(api.KindOf(err))

	listing, err := c.ReadDir(ctx, "/ls/local/job")
	exitOn(err)
	for child := range listing.All() {
		fmt.Println(child.Name, child.Stat.Size)
	}
	// Output:
	// condition_failed
	// owner 8
	// state 7
}

func ExampleClient_Open() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	events := make(chan client.Event, 1)
	h, err := c.Open(ctx, "/ls/local/workers", client.OpenOptions{
		Create:    client.MayCreate,
		Directory: true,
		Events:    client.ChildAdded,
		OnEvent:   func(e client.Event) { events <- e },
	})
	exitOn(err)
	defer h.Close(ctx)

	_, err = c.WriteFile(ctx, "/ls/local/workers/7", nil)
	exitOn(err)
	event := <-events
	fmt.Println(event.Kind, event.Child)
	// Output: child_added 7
}

func ExampleHandle_CompareAndSetContents() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	h, err := c.Open(ctx, "/ls/local/hosts", client.OpenOptions{Write: true, Create: client.MayCreate, Contents: []byte("a")})
	exitOn(err)
	defer h.Close(ctx)
	for {
		old, err := h.GetContentsAndStat(ctx)
		exitOn(err)
		stat, err := h.CompareAndSetContents(ctx, old.Stat.ContentGeneration, []byte(old.Contents+",b"))
		if errors.Is(err, api.ErrConditionFailed) {
			continue // Another writer came first.
		}
		exitOn(err)
		fmt.Println("generation", stat.ContentGeneration)
		return
	}
	// Output: generation 2
}

func ExampleHandle_Acquire() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	h, err := c.Open(ctx, "/ls/local/lock", client.OpenOptions{Write: true, Create: client.MayCreate})
	exitOn(err)
	defer h.Close(ctx)
	sequencer, err := h.Acquire(ctx, client.LockOptions{})
	exitOn(err)

	// This write is made only while the hold lasts.
	fenced := client.Transaction{Sequencers: []api.Sequencer{sequencer}, Do: []client.Operation{{Path: "/ls/local/data"}}}
	_, err = c.Commit(ctx, fenced)
	fmt.Println(err)
	exitOn(h.Release(ctx))
	_, err = c.Commit(ctx, fenced)
	fmt.Println(api.KindOf(err))
	// Output:
	// <nil>
	// stale_sequencer
}

func ExampleClient_Follow() {
	c, stop := connect()
	defer stop()
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()

	_, err := c.Commit(ctx, client.Transaction{Parents: true, Do: []client.Operation{{Path: "/ls/local/flags/dark", Contents: []byte("on")}}})
	exitOn(err)

	flags := map[string]string{}
	err = c.Follow(ctx, "/ls/local/flags", client.FollowOptions{}, func(update client.Update) error {
		if update.Reset {
			clear(flags)
		}
		for _, change := range update.Changes {
			if change.Deleted {
				delete(flags, change.Path)
			} else if !change.Stat.Directory {
				flags[change.Path] = change.Contents
			}
		}
		if !update.More {
			fmt.Println(flags)
			cancel() // A real follower goes on.
		}
		return nil
	})
	fmt.Println(api.KindOf(err))
	// Output:
	// map[/ls/local/flags/dark:on]
	// canceled
}

func ExampleClient_FS() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	_, err := c.Commit(ctx, client.Transaction{Parents: true, Do: []client.Operation{{Path: "/ls/local/site/en/index.html"}}})
	exitOn(err)
	pages, err := fs.Glob(c.FS(ctx, "/ls/local/site"), "*/*.html")
	exitOn(err)
	fmt.Println(pages)
	// Output: [en/index.html]
}
