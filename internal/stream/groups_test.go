package stream

import (
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/chubby/chubby/api/chubbyv1"
)

// recorder keeps the last message that it was sent.
type recorder struct {
	chubbyv1.Chubby_FollowServer
	sent *chubbyv1.FollowResponse
}

func (r *recorder) Send(message *chubbyv1.FollowResponse) error {
	r.sent = message
	return nil
}

// It goes through the message's fields, so that it fails for a new one that sameGroup leaves out.
func TestOnlyEqualGroupsShareAnEncoding(t *testing.T) {
	change := &chubbyv1.Change{Path: "/ls/local/a"}
	usual := func() *chubbyv1.FollowResponse {
		return &chubbyv1.FollowResponse{Changes: []*chubbyv1.Change{change}, Revision: "cell.1"}
	}
	var groups Groups
	send := func(group *chubbyv1.FollowResponse) *chubbyv1.FollowResponse {
		t.Helper()
		var r recorder
		if err := groups.Send(&r, group); err != nil {
			t.Fatal(err)
		}
		var received chubbyv1.FollowResponse
		if data, err := proto.Marshal(r.sent); err != nil || proto.Unmarshal(data, &received) != nil || !proto.Equal(&received, group) {
			t.Fatalf("%v arrives as %v (%v)", group, &received, err)
		}
		return r.sent
	}
	fields := usual().ProtoReflect().Descriptor().Fields()
	for i := range fields.Len() {
		if first, second := send(usual()), send(usual()); first != second {
			t.Error("the same group was encoded twice")
		}
		other := usual()
		switch field, message := fields.Get(i), other.ProtoReflect(); field.Kind() {
		case protoreflect.BoolKind:
			message.Set(field, protoreflect.ValueOfBool(true))
		case protoreflect.Uint64Kind:
			message.Set(field, protoreflect.ValueOfUint64(2))
		case protoreflect.StringKind:
			message.Set(field, protoreflect.ValueOfString("cell.2"))
		default:
			other.Changes[0] = &chubbyv1.Change{Path: "/ls/local/b"}
		}
		send(other)
	}
}
