package behaviour

import (
	"bytes"
	"math"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/chubby/chubby/api"
	pb "github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

var badInputCases = []testCase{
	badPaths,
	longestPathWorks,
	oversizedContents,
	badOptions,
	badFields,
	unknownFieldsAreNotIgnored,
	undecodableMessages,
	badStreams,
}

func (s *rawSession) follow(request *pb.FollowRequest) error {
	stream := must(s.Follow(s.e.ctx))(s.e)
	s.e.ok(stream.Send(request))
	return wire(stream.Recv())
}

func badPaths(e *env) {
	u, s := e.user(), e.rawSession(api.MaxLease)
	u.write("f", "kept")
	u.read("f")
	defer e.unchanged()()
	for path, cause := range map[string]string{
		"":                                    "does not start with /ls/",
		"f":                                   "does not start with /ls/",
		"/etc/f":                              "does not start with /ls/",
		"/ls/":                                "cell's name",
		"/ls/lo cal/f":                        "cell's name",
		e.dir + "/f/":                         "empty",
		e.dir + "//f":                         "empty",
		e.dir + "/./f":                        `"."`,
		e.dir + "/d/../f":                     `".."`,
		e.dir + "/f\x00":                      "control character",
		e.dir + "/f\n":                        "control character",
		e.dir + "/\xff":                       "UTF-8",
		e.path(strings.Repeat("n", 256)):      "255 bytes",
		e.dir + strings.Repeat("/long", 1000): "4096 bytes",
	} {
		_, _, pageErr := u.ReadDirPage(e.ctx, path, "", 0)
		errs := []error{
			errOf(u.ReadFile(e.ctx, path)), errOf(u.Stat(e.ctx, path)), errOf(u.ReadDir(e.ctx, path)), pageErr,
			errOf(u.WriteFile(e.ctx, path, nil)), u.MkdirAll(e.ctx, path), u.Remove(e.ctx, path),
			errOf(u.Open(e.ctx, path, client.OpenOptions{})),
			errOf(u.Open(e.ctx, path, client.OpenOptions{Create: client.MayCreate, Parents: true})),
			u.Follow(e.ctx, path, client.FollowOptions{}, nil),
		}
		if utf8.ValidString(path) { // The library checks first, so the master is asked directly too.
			errs = append(errs,
				wire(s.GetContentsAndStat(e.ctx, &pb.GetContentsAndStatRequest{Path: path})),
				wire(s.ReadDir(e.ctx, &pb.ReadDirRequest{Path: path})),
				wire(s.Open(e.ctx, &pb.OpenRequest{Call: s.call(), Path: path, Creation: pb.Creation_CREATION_MAY})),
				wire(s.Commit(e.ctx, &pb.CommitRequest{Operations: rawPut(path, nil)})),
				wire(s.Commit(e.ctx, &pb.CommitRequest{Operations: rawPut(e.path("f"), nil), Conditions: []*pb.Condition{{Path: path, Absent: true}}})),
				s.follow(&pb.FollowRequest{Path: path}))
		}
		for _, err := range errs {
			e.refused(err, api.ErrInvalid, cause)
		}
	}
	e.refused(wire(s.Commit(e.ctx, &pb.CommitRequest{Operations: rawPut("/ls/no-such-cell/f", nil)})), api.ErrInvalid, `"no-such-cell"`)
}

func longestPathWorks(e *env) {
	name := ""
	for room := api.MaxPathLength - len(strings.TrimPrefix(e.dir, api.Root)) - 1; len(name) < room; {
		if name += strings.Repeat("é", min(100, (room-len(name)-1)/2)) + "x"; room-len(name) > 1 {
			name += "/"
		}
	}
	u, path := e.user(), e.path(name)
	equal(e, "the path's length", len(strings.TrimPrefix(path, api.Root)), api.MaxPathLength)
	e.refused(errOf(u.ReadFile(e.ctx, path)), api.ErrNotFound, "does not exist")

	// An error travels in trailers, of which gRPC in Java and C accepts 8 KiB.
	_, err := pb.NewChubbyClient(e.rawMasterOf(path)).GetStat(e.ctx, &pb.GetStatRequest{Path: path})
	e.refused(wire(0, err), api.ErrNotFound, "does not exist")
	size := 3*len(status.Convert(err).Message()) + proto.Size(status.Convert(err).Proto())*4/3
	e.check(size < 8<<10, "the error takes about %d bytes of trailers", size)

	h := u.open(name, client.OpenOptions{Write: true, Create: client.MustCreate, Parents: true})
	e.check(u.valid(must(h.Acquire(e.ctx, exclusive))(e)), "the longest path's sequencer is not valid")
	e.refused(errOf(u.WriteFile(e.ctx, path+"x", nil)), api.ErrInvalid, "4096 bytes")
}

func oversizedContents(e *env) {
	big := make([]byte, api.MaxFileSize+1)
	u, s := e.user(), e.rawSession(api.MaxLease)
	held, _ := u.lock("f", shared)
	rawHeld, rawFree := s.open("f"), s.open("f")
	must(s.Acquire(e.ctx, &pb.AcquireRequest{Call: s.call(), Handle: rawHeld, Mode: pb.LockMode_LOCK_MODE_SHARED}))(e)
	defer e.unchanged()()
	for _, err := range []error{
		errOf(u.WriteFile(e.ctx, e.path("f"), big)),
		errOf(u.Open(e.ctx, e.path("d/new"), client.OpenOptions{Create: client.MayCreate, Parents: true, Contents: big})),
		errOf(held.SetContents(e.ctx, big)),
		errOf(u.open("f", forWriting).Acquire(e.ctx, client.LockOptions{Shared: true, Contents: big})),
		held.ReleaseWithContents(e.ctx, big),
		wire(s.Commit(e.ctx, &pb.CommitRequest{Operations: rawPut(e.path("f"), big)})),
		wire(s.Open(e.ctx, &pb.OpenRequest{Call: s.call(), Path: e.path("new"), Creation: pb.Creation_CREATION_MAY, Contents: big})),
		wire(s.SetContents(e.ctx, &pb.SetContentsRequest{Call: s.call(), Handle: rawHeld, Contents: big})),
		wire(s.Acquire(e.ctx, &pb.AcquireRequest{Call: s.call(), Handle: rawFree, Contents: big})),
		wire(s.Release(e.ctx, &pb.ReleaseRequest{Call: s.call(), Handle: rawHeld, Contents: big})),
	} {
		e.refused(err, api.ErrTooLarge, "262145 bytes are over the limit of 262144")
	}
	_, err := s.Commit(e.ctx, &pb.CommitRequest{Operations: rawPut(e.path("f"), make([]byte, api.MaxMessageSize))})
	e.check(status.Code(err) == codes.ResourceExhausted && mentions(err, "larger than max"), "a message over the limit gave %v", err)
}

func badOptions(e *env) {
	u := e.user()
	defer e.unchanged()()
	for cause, options := range map[string]client.OpenOptions{
		"lock-delay of 1m1s":   {LockDelay: api.MaxLockDelay + time.Second},
		"lock-delay of -1s":    {LockDelay: -time.Second},
		"given together":       {Events: client.ContentsModified},
		"cannot have contents": {Directory: true, Contents: []byte("x")},
		"has a slash":          {ACL: client.ACL{Read: "a/b"}},
	} {
		options.Create, options.Parents = client.MayCreate, true
		e.refused(errOf(u.Open(e.ctx, e.path("d/f"), options)), api.ErrInvalid, cause)
	}
	for _, limit := range []int{-1, api.MaxPageSize + 1} {
		_, _, err := u.ReadDirPage(e.ctx, e.dir, "", limit)
		e.refused(err, api.ErrInvalid, "1000")
	}
}

func badFields(e *env) {
	s := e.rawSession(api.MaxLease)
	ctx, call, f, handle := e.ctx, s.call(), e.path("f"), s.open("f")
	open := func(r *pb.OpenRequest) error {
		r.Call, r.Path, r.Creation = call, e.path("new"), max(r.GetCreation(), pb.Creation_CREATION_MAY)
		return wire(s.Open(ctx, r))
	}
	write := func(call *pb.Call) error {
		return wire(s.Commit(ctx, &pb.CommitRequest{Call: call, Operations: rawPut(f, nil)}))
	}
	put := func(put *pb.Put) error {
		return wire(s.Commit(ctx, &pb.CommitRequest{Operations: []*pb.Operation{{Path: f, Action: &pb.Operation_Put{Put: put}}}}))
	}
	defer e.unchanged()()
	for cause, errs := range map[string][]error{
		"2s to 60s": {
			wire(s.CreateSession(ctx, &pb.CreateSessionRequest{LeaseMs: 1999})),
			wire(s.CreateSession(ctx, &pb.CreateSessionRequest{LeaseMs: 60_001})),
			wire(s.CreateSession(ctx, &pb.CreateSessionRequest{LeaseMs: math.MinInt64})),
			wire(s.CreateSession(ctx, &pb.CreateSessionRequest{LeaseMs: 1<<58 + 5000})), // 5 s, if it overflows
		},
		"needs a session": {
			wire(s.Open(ctx, &pb.OpenRequest{Path: f})),
			wire(s.CloseSession(ctx, &pb.CloseSessionRequest{})),
			wire(s.Close(ctx, &pb.CloseRequest{Handle: handle})),
			write(&pb.Call{Epoch: s.epoch, Number: 1}),
		},
		"name an epoch":   {write(&pb.Call{Session: s.id, Number: 1})},
		"slot":            {write(&pb.Call{Session: s.id, Epoch: s.epoch, Number: 1, Slot: api.MaxSlots}), wire(s.Cancel(ctx, &pb.CancelRequest{}))},
		"lock-delay":      {open(&pb.OpenRequest{LockDelayMs: -1}), open(&pb.OpenRequest{LockDelayMs: math.MaxInt64})},
		"creation mode 7": {open(&pb.OpenRequest{Creation: 7})},
		"event kind":      {open(&pb.OpenRequest{Events: []pb.EventKind{0}}), open(&pb.OpenRequest{Events: []pb.EventKind{-1}}), open(&pb.OpenRequest{Events: []pb.EventKind{99}})},
		"ACL name":        {open(&pb.OpenRequest{Acl: &pb.ACL{Write: ".."}}), wire(s.SetACL(ctx, &pb.SetACLRequest{Call: call, Handle: handle, Acl: &pb.ACL{Read: "a/b"}}))},
		"lock mode": {
			wire(s.Acquire(ctx, &pb.AcquireRequest{Call: call, Handle: handle, Mode: 3})),
			wire(s.TryAcquire(ctx, &pb.AcquireRequest{Call: call, Handle: handle, Mode: -1})),
		},
		"not both":     {wire(s.GetStat(ctx, &pb.GetStatRequest{Call: call, Handle: handle, Path: f}))},
		"limit of":     {wire(s.ReadDir(ctx, &pb.ReadDirRequest{Path: e.dir, Limit: math.MaxUint32}))},
		"no action":    {wire(s.Commit(ctx, &pb.CommitRequest{Operations: []*pb.Operation{{Path: f}}}))},
		"absence":      {wire(s.Commit(ctx, &pb.CommitRequest{Conditions: []*pb.Condition{{Path: f, Absent: true, Version: 1}}}))},
		"time to live": {put(&pb.Put{Expiry: &pb.Put_TtlMs{}}), put(&pb.Put{Expiry: &pb.Put_TtlMs{TtlMs: math.MaxInt64}})},
		"an expiry":    {put(&pb.Put{Expiry: &pb.Put_ExpiresUnixMs{}}), put(&pb.Put{Expiry: &pb.Put_ExpiresUnixMs{ExpiresUnixMs: math.MaxInt64}})},
		"not a sequencer": {
			wire(s.CheckSequencer(ctx, &pb.CheckSequencerRequest{})),
			wire(s.SetSequencer(ctx, &pb.SetSequencerRequest{Call: call, Handle: handle, Sequencer: "v1:exclusive"})),
			wire(s.Commit(ctx, &pb.CommitRequest{Sequencers: []string{""}, Operations: rawPut(f, nil)})),
		},
	} {
		for _, err := range errs {
			e.refused(err, api.ErrInvalid, cause)
		}
	}
	e.refused(write(&pb.Call{Session: s.id, Epoch: s.epoch + 1}), api.ErrNotMaster, "epoch")
}

// withUnknownField adds what a newer client might send, such as a further condition.
func withUnknownField[M proto.Message](message M) M {
	message.ProtoReflect().SetUnknown(protowire.AppendVarint(protowire.AppendTag(nil, 999, protowire.VarintType), 1))
	return message
}

func unknownFieldsAreNotIgnored(e *env) {
	s := e.rawSession(api.MaxLease)
	f, handle := e.path("f"), s.open("f")
	commit := func(operation *pb.Operation) error {
		return wire(s.Commit(e.ctx, &pb.CommitRequest{Operations: []*pb.Operation{operation}}))
	}
	defer e.unchanged()()
	for _, err := range []error{
		wire(s.SetContents(e.ctx, withUnknownField(&pb.SetContentsRequest{Call: s.call(), Handle: handle}))),
		wire(s.Delete(e.ctx, &pb.DeleteRequest{Call: withUnknownField(s.call()), Handle: handle})),
		wire(s.TryAcquire(e.ctx, withUnknownField(&pb.AcquireRequest{Call: s.call(), Handle: handle}))),
		wire(s.SetACL(e.ctx, &pb.SetACLRequest{Call: s.call(), Handle: handle, Acl: withUnknownField(&pb.ACL{})})),
		wire(s.Commit(e.ctx, &pb.CommitRequest{Operations: rawPut(f, nil), Conditions: []*pb.Condition{withUnknownField(&pb.Condition{Path: f})}})),
		commit(withUnknownField(rawPut(f, nil)[0])),
		commit(&pb.Operation{Path: f, Action: &pb.Operation_Put{Put: withUnknownField(&pb.Put{})}}),
		commit(&pb.Operation{Path: f, Action: &pb.Operation_Remove{Remove: withUnknownField(&pb.Remove{})}}),
		s.follow(withUnknownField(&pb.FollowRequest{Path: f})),
	} {
		e.refused(err, api.ErrInvalid, "does not know")
	}
}

func undecodableMessages(e *env) {
	conn := e.rawMaster()
	good := must(proto.Marshal(&pb.CommitRequest{Operations: rawPut(e.path("f?"), []byte("contents"))}))(e)
	defer e.unchanged()()
	for _, bad := range []struct {
		message []byte
		cause   string
	}{
		{good[:len(good)-1], "wire-format"},
		{append(bytes.Clone(good), 0xff), "wire-format"},
		{bytes.Replace(good, []byte("f?"), []byte("f\xff"), 1), "UTF-8"},
	} {
		// Unknown fields are sent as they are.
		request := &emptypb.Empty{}
		request.ProtoReflect().SetUnknown(bad.message)
		err := conn.Invoke(e.ctx, pb.Chubby_Commit_FullMethodName, request, &pb.CommitResponse{})
		e.check(mentions(err, bad.cause), "%q gave %v; want a mention of %q", bad.message, err, bad.cause)
	}
	err := conn.Invoke(e.ctx, "/chubby.v1.Chubby/Rename", &emptypb.Empty{}, &emptypb.Empty{})
	e.check(status.Code(err) == codes.Unimplemented && mentions(err, "Rename"), "an unknown method gave %v", err)
}

func badStreams(e *env) {
	s := e.rawSession(api.MaxLease)
	handle := s.open("f")
	s.renew(math.MaxUint64) // Acknowledges what was never sent.
	renewals := make([]*pb.Renewal, api.MaxRenewals+1)
	for i := range renewals {
		renewals[i] = &pb.Renewal{}
	}
	e.ok(s.stream.Send(&pb.KeepAliveRequest{Renewals: renewals}))
	var err error
	for err == nil {
		err = wire(s.stream.Recv())
	}
	e.refused(err, api.ErrTooLarge, "4096")

	silent := must(s.Follow(e.ctx))(e)
	e.ok(silent.CloseSend())
	e.refused(wire(silent.Recv()), api.ErrInvalid, "")

	// The session has outlived its stream, and its notices are still numbered from 1.
	s.stream = must(s.KeepAlive(e.ctx))(e)
	s.renew(0)
	e.cell.remove("f")
	equal(e, "the first notice's number", s.nextNotice().GetNumber(), 1)
	must(s.Close(e.ctx, &pb.CloseRequest{Call: s.call(), Handle: handle}))(e)
}
