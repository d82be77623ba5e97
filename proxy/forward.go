package proxy

import (
	"context"
	"errors"
	"io"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/chubby/chubby/api"
)

// forward passes any call of the cell's on, undecoded, so that the proxy needs to know no new one.
func (p *Proxy) forward(_ any, downstream grpc.ServerStream) error {
	ctx, cancel := context.WithCancel(downstream.Context())
	defer cancel()
	method, _ := grpc.MethodFromServerStream(downstream)
	if !strings.HasPrefix(method, "/chubby.v1.") {
		return status.Errorf(codes.Unimplemented, "unknown method %.200q", method)
	}
	first := &emptypb.Empty{} // It keeps the fields that it does not know, which are all.
	if err := downstream.RecvMsg(first); errors.Is(err, io.EOF) {
		return api.Errorf(api.ErrInvalid, "the call has no request")
	} else if err != nil {
		return err
	}
	t, from, err := p.arrive(ctx)
	if err != nil {
		return err
	}
	shown, err := t.part.vouch(ctx, t, from)
	if err != nil {
		return err
	}
	p.counters.forwarded.Add(1)
	upstream, err := t.master.For(shown).Connection().NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method)
	if err != nil {
		return t.passedBack(ctx, err)
	}
	go sendUp(first, downstream, upstream)
	for {
		reply := &emptypb.Empty{}
		if err := upstream.RecvMsg(reply); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return t.passedBack(ctx, err)
		}
		if err := downstream.SendMsg(reply); err != nil {
			return err
		}
	}
}

// sendUp ends with the call. A failure shows to whoever receives.
func sendUp(message *emptypb.Empty, downstream grpc.ServerStream, upstream grpc.ClientStream) {
	for upstream.SendMsg(message) == nil {
		message = &emptypb.Empty{}
		if err := downstream.RecvMsg(message); err != nil {
			if errors.Is(err, io.EOF) {
				_ = upstream.CloseSend()
			}
			return
		}
	}
}

// passedBack returns the error of a client's call as the client should see it.
// No answer makes the proxy leave the master, or any client could make it do so.
func (t *term) passedBack(ctx context.Context, err error) error {
	if refusal := api.FromGRPC(err); refusal != nil {
		refusal.Master = ""
		return refusal
	}
	code := status.Code(err)
	if ctx.Err() != nil || code != codes.Unavailable && code != codes.Canceled {
		return err
	}
	t.master.Drop(err)
	return api.Errorf(api.ErrOutcomeUnknown, "the proxy lost the master during the call")
}
