package core_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

func (x *team) raw() chubbyv1.ChubbyClient {
	conn := must(grpc.NewClient("passthrough:///"+x.cell.Addresses()[0], grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	x.Cleanup(func() { _ = conn.Close() })
	return chubbyv1.NewChubbyClient(conn)
}

func TestAKeepAliveStreamKeepsLittleOfWhatItIsSent(t *testing.T) {
	x := newTeam(t)
	stream := must(x.raw().KeepAlive(x.ctx))
	x.ok(stream.Send(&chubbyv1.KeepAliveRequest{Renewals: []*chubbyv1.Renewal{{Session: strings.Repeat("x", 1<<20)}}}))
	var err error
	for err == nil {
		_, err = stream.Recv()
	}
	x.fails(api.FromGRPC(err), api.ErrInvalid, "64 bytes")

	// A client that never reads is made to wait, long before its million answers.
	request := &chubbyv1.KeepAliveRequest{}
	for i := range api.MaxRenewals {
		request.Renewals = append(request.Renewals, &chubbyv1.Renewal{Session: fmt.Sprintf("%060d", i)})
	}
	ctx, cancel := context.WithCancel(x.ctx)
	defer cancel()
	stream = must(x.raw().KeepAlive(ctx))
	stuck := time.AfterFunc(time.Second, cancel)
	sent := 0
	for err = nil; err == nil && sent < 200; sent++ {
		stuck.Reset(time.Second)
		err = stream.Send(request)
	}
	if ctx.Err() == nil {
		t.Fatalf("%d messages were taken, and then: %v", sent, err)
	}
}
