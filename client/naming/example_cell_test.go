package naming_test

import (
	"context"
	"log/slog"
	"net"
	"os"
	"sync"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/namefront"
)

// startExample runs a cell with the given names, and a name server. Examples
// have no testing.T to give to chubbytest.
func startExample(addresses map[string]string) (cell *client.Client, nameServer string, stop func()) {
	dir, quiet := must(os.MkdirTemp("", "naming")), slog.New(slog.DiscardHandler)
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	peer := free.Addr().String()
	free.Close()
	replica := must(core.New(core.Config{
		Name: "r1", DataDir: dir, Members: []core.Member{{Name: "r1", Address: peer}},
		Listen: "127.0.0.1:0", PeerListen: peer, Logger: quiet,
	}))
	ctx, cancel := context.WithCancel(context.Background())
	var servers sync.WaitGroup
	servers.Go(func() { _ = replica.Serve(ctx) })

	cell = must(client.New(client.Config{Addresses: []string{replica.Addr()}}))
	for name, address := range addresses {
		must(cell.Commit(ctx, client.Transaction{Parents: true, Do: []client.Operation{put(must(naming.Path(name)), address)}}))
	}
	server := must(namefront.New(namefront.Config{Client: cell, Listen: "127.0.0.1:0", Logger: quiet}))
	servers.Go(func() { _ = server.Serve(ctx) })
	for deadline := time.Now().Add(testenv.Patience); server.Ready() != nil; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			panic(server.Ready())
		}
	}
	return cell, server.Addr(), func() {
		cell.Close()
		cancel()
		servers.Wait()
		os.RemoveAll(dir)
	}
}
