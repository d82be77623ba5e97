package client_test

import (
	"context"
	"log"
	"log/slog"
	"net"
	"os"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
)

// startCell runs a cell for an example, which has no testing.T to give to chubbytest.
func startCell() (addresses []string, stop func()) {
	dir, err := os.MkdirTemp("", "chubby-example-")
	exitOn(err)
	free, err := net.Listen("tcp", "127.0.0.1:0")
	exitOn(err)
	peer := free.Addr().String()
	exitOn(free.Close())
	replica, err := core.New(core.Config{
		Name: "r1", DataDir: dir, Members: []core.Member{{Name: "r1", Address: peer}},
		Listen: "127.0.0.1:0", PeerListen: peer, Logger: slog.New(slog.DiscardHandler),
	})
	exitOn(err)
	ctx, cancel := context.WithCancel(context.Background())
	served := background(func() error { return replica.Serve(ctx) })
	return []string{replica.Addr()}, func() {
		cancel()
		exitOn(<-served)
		exitOn(os.RemoveAll(dir))
	}
}

// connect returns a client of a new cell.
func connect() (c *client.Client, stop func()) {
	addresses, stopCell := startCell()
	c, err := client.New(client.Config{Addresses: addresses})
	exitOn(err)
	return c, func() {
		c.Close()
		stopCell()
	}
}

func exitOn(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
