// Package stream is the serving end of the protocol's streams, for a master and for a proxy.
package stream

import (
	"context"
	"errors"
	"io"
	"iter"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	// MessageBytes is where a server starts a new message.
	MessageBytes = 1 << 20
	// FollowHeartbeat is how often a follower hears from a master.
	FollowHeartbeat = time.Second
)

// ErrTermOver ends the streams of a server that has ceased to serve its cell.
var ErrTermOver = api.Errorf(api.ErrNotMaster, "this server no longer serves the cell")

// Pump runs the directions of a stream until one fails or over is closed. They
// are left to end with the stream, which gRPC closes when the handler returns:
// a Send to a client that does not read would block it for ever.
func Pump(ctx context.Context, fail context.CancelCauseFunc, over <-chan struct{}, directions ...func() error) error {
	for _, direction := range directions {
		go func() {
			if err := direction(); !errors.Is(err, io.EOF) {
				fail(err)
			}
		}()
	}
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-over:
		return ErrTermOver
	}
}

// messages splits items into runs that fit a message, and says which is the last. There is always one.
func messages[T proto.Message](items []T) iter.Seq2[[]T, bool] {
	return func(yield func([]T, bool) bool) {
		start, size := 0, 0
		for i, item := range items {
			if size >= MessageBytes {
				if !yield(items[start:i], false) {
					return
				}
				start, size = i, 0
			}
			size += proto.Size(item)
		}
		yield(items[start:], true)
	}
}

// OpenFollow returns the message that says what to follow.
func OpenFollow(s chubbyv1.Chubby_FollowServer) (*chubbyv1.FollowRequest, error) {
	request, err := s.Recv()
	if errors.Is(err, io.EOF) {
		return nil, api.Errorf(api.ErrInvalid, "Follow needs a first message that names the path")
	}
	return request, err
}

// SendGroup sends a whole group, in as many messages as that takes.
func SendGroup(s chubbyv1.Chubby_FollowServer, group *chubbyv1.FollowResponse) error {
	for changes, last := range messages(group.GetChanges()) {
		response := &chubbyv1.FollowResponse{Snapshot: group.GetSnapshot()}
		if last {
			response = group
		}
		response.Changes = changes
		if err := s.Send(response); err != nil {
			return err
		}
	}
	return nil
}
