package core

import (
	"context"
	"fmt"
	"strings"

	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/lease"
)

// locatedSink is a KeepAlive stream that knows where it comes from, for the listing of sessions.
type locatedSink struct {
	lease.Sink
	origin rules.Origin
}

func (s locatedSink) Origin() rules.Origin { return s.origin }

// locate takes the origin from the stream's context. Its program is whatever that claims to be.
func locate(ctx context.Context, sink lease.Sink) lease.Sink {
	located := locatedSink{Sink: sink}
	if p, ok := peer.FromContext(ctx); ok {
		located.origin.Address = p.Addr.String()
	}
	if agents := metadata.ValueFromIncomingContext(ctx, "user-agent"); len(agents) > 0 {
		program, _, _ := strings.Cut(agents[0], " ")
		located.origin.Program = fmt.Sprintf("%.80s", strings.ToValidUTF8(program, "?"))
	}
	return located
}
