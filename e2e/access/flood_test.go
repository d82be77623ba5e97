package access

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/chubby/chubby/api"
	pb "github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/testenv"
)

// TestAFloodCostsOthersNoSessionAndNoLock floods for three leases, with no quota and with no regard for refusals.
// On a slow machine it goes on until there have been as many answers as callers.
func TestAFloodCostsOthersNoSessionAndNoLock(t *testing.T) {
	const lease, callers, dir = 4 * time.Second, 5000, api.Root + "/flooded"
	s := newSite(t, 1)
	flooder := s.addUser("flooder")
	s.mustCtl("mkdir", dir)
	s.mustCtl("acl", "set", dir, "--read", api.Everyone, "--write", api.Everyone)

	var expired atomic.Bool
	victim := s.cell.Client(client.Config{TLS: s.tls(admin), Lease: lease, OnSession: func(e client.SessionEvent) {
		expired.CompareAndSwap(false, e.Kind == client.SessionExpired)
	}})
	h := must(victim.Open(patient(t), api.Root+"/lock", client.OpenOptions{Write: true, Create: client.MustCreate}))
	sequencer := must(h.Acquire(patient(t), client.LockOptions{}))

	ctx, stop := context.WithTimeout(t.Context(), 2*testenv.Patience+3*lease)
	ctx = metadata.NewOutgoingContext(ctx, identity.Caller{Own: identity.Credentials{Token: flooder.token}}.Metadata())
	raw := pb.NewChubbyClient(s.dial(s.cell.Addresses()[0], caller{}))
	write := &pb.CommitRequest{Operations: []*pb.Operation{{Path: dir + "/file", Action: &pb.Operation_Put{Put: &pb.Put{Contents: make([]byte, 512)}}}}}
	var served, shed atomic.Int64
	var flood sync.WaitGroup
	defer flood.Wait()
	defer stop()
	for i := range callers {
		flood.Go(func() {
			for ctx.Err() == nil {
				var err error
				if i%2 == 0 {
					_, err = raw.Commit(ctx, write)
				} else {
					_, err = raw.ReadDir(ctx, &pb.ReadDirRequest{Path: dir})
				}
				if err == nil {
					served.Add(1)
				} else if errors.Is(fromWire(err), api.ErrOverloaded) {
					shed.Add(1)
				}
			}
		})
	}
	writes := 0
	for end := time.Now().Add(3 * lease); time.Now().Before(end) || served.Load()+shed.Load() < callers; writes++ {
		if ctx.Err() != nil {
			t.Fatalf("the flood had only %d calls served and %d shed", served.Load(), shed.Load())
		}
		check(t, errOf(h.SetContents(patient(t), []byte("still mine"))))
	}
	stop()
	t.Logf("the flood had %d calls served and %d shed, and the holder wrote %d times", served.Load(), shed.Load(), writes)
	if valid := must(s.admin.CheckSequencer(patient(t), sequencer)); !valid || expired.Load() {
		t.Fatalf("the sequencer is valid: %v; the session expired: %v", valid, expired.Load())
	}
}
