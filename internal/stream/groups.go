package stream

import (
	"slices"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api/chubbyv1"
)

// Groups sends to the followers of one server. Those of one subtree are sent
// the same group at about the same time, so it keeps the last that it has encoded.
type Groups struct{ last atomic.Pointer[encodedGroup] }

type encodedGroup struct {
	group *chubbyv1.FollowResponse
	// message has all of the group as unknown fields, which are sent as they are.
	message *chubbyv1.FollowResponse
}

// Send is [SendGroup]. Neither the group nor its changes may be modified afterwards.
func (g *Groups) Send(s chubbyv1.Chubby_FollowServer, group *chubbyv1.FollowResponse) error {
	if last := g.last.Load(); last != nil && sameGroup(last.group, group) {
		return s.Send(last.message)
	}
	if group.GetSnapshot() || len(group.GetChanges()) == 0 || proto.Size(group) > MessageBytes {
		return SendGroup(s, group)
	}
	encoded, err := proto.Marshal(group)
	if err != nil {
		return err
	}
	message := &chubbyv1.FollowResponse{}
	message.ProtoReflect().SetUnknown(encoded)
	g.last.Store(&encodedGroup{group, message})
	return s.Send(message)
}

// sameGroup compares changes by identity, so a follower is never sent one that it was not given.
func sameGroup(a, b *chubbyv1.FollowResponse) bool {
	return slices.Equal(a.GetChanges(), b.GetChanges()) && a.GetSnapshot() == b.GetSnapshot() &&
		a.GetRevision() == b.GetRevision() && a.GetSerial() == b.GetSerial() && a.GetSynced() == b.GetSynced()
}
