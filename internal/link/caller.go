package link

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/chubby/chubby/internal/identity"
)

// callerConn sends a caller's credentials with each call. They replace any
// metadata in the call's context, which was meant for some other service.
type callerConn struct {
	*grpc.ClientConn
	own      identity.Credentials
	metadata metadata.MD
}

func as(conn *grpc.ClientConn, caller identity.Caller) callerConn {
	return callerConn{conn, caller.Own, caller.Metadata()}
}

func (l *Link) asSelf(conn *grpc.ClientConn) callerConn {
	return as(conn, identity.Caller{Own: identity.Credentials{Token: l.config.Token}})
}

func (c callerConn) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	return c.ClientConn.Invoke(metadata.NewOutgoingContext(ctx, c.metadata), method, request, reply, options...)
}

func (c callerConn) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	return c.ClientConn.NewStream(metadata.NewOutgoingContext(ctx, c.metadata), desc, method, options...)
}
