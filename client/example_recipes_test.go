package client_test

import (
	"context"
	"fmt"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func ExampleClient_Elect() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	options := client.ElectOptions{Contents: []byte("192.0.2.1:5432")}
	err := c.Elect(ctx, "/ls/local/db/primary", options, func(ctx context.Context, _ api.Sequencer) error {
		// A real leader serves until ctx ends, and sends the sequencer with each request that it makes.
		file, err := c.ReadFile(ctx, "/ls/local/db/primary")
		fmt.Println("the primary is", file.Contents)
		return err
	})
	exitOn(err)
	// Output: the primary is 192.0.2.1:5432
}

func ExampleClient_Register() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	// This file is the name 0.web.prod.
	registration, err := c.Register(ctx, "/ls/local/names/prod/web/0", []byte("192.0.2.7:8080"))
	exitOn(err)
	listing, err := c.ReadDir(ctx, "/ls/local/names/prod/web")
	exitOn(err)
	fmt.Println("instances:", listing.Len())

	exitOn(registration.Close())
	listing, err = c.ReadDir(ctx, "/ls/local/names/prod/web")
	exitOn(err)
	fmt.Println("instances:", listing.Len())
	// Output:
	// instances: 1
	// instances: 0
}

func ExampleClient_Watch() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	limit, err := c.Watch(ctx, "/ls/local/limit")
	exitOn(err)
	defer limit.Close()
	_, exists, changed := limit.Get()
	fmt.Println("exists:", exists)

	_, err = c.WriteFile(ctx, "/ls/local/limit", []byte("100"))
	exitOn(err)
	<-changed
	file, _, _ := limit.Get()
	fmt.Println("limit:", file.Contents)
	// Output:
	// exists: false
	// limit: 100
}

func ExampleGuard() {
	c, stop := connect()
	defer stop()
	ctx := context.Background()

	// The resource server checks the sequencer that comes with each request.
	guard := c.Guard("/ls/local/db/primary")
	serve := func(sequencer api.Sequencer, row string) error {
		return guard.Write(ctx, sequencer, func() error {
			fmt.Println("stored", row)
			return nil
		})
	}

	var old api.Sequencer
	exitOn(c.Elect(ctx, "/ls/local/db/primary", client.ElectOptions{}, func(_ context.Context, sequencer api.Sequencer) error {
		old = sequencer
		return serve(sequencer, "the leader's row")
	}))
	fmt.Println(api.KindOf(serve(old, "a late row")))
	// Output:
	// stored the leader's row
	// stale_sequencer
}
