package api_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

type failingServer struct {
	chubbyv1.UnimplementedChubbyServer
	errs chan error
}

func (s *failingServer) Status(context.Context, *chubbyv1.StatusRequest) (*chubbyv1.StatusResponse, error) {
	return nil, <-s.errs
}

// overGRPC returns a function that has a real gRPC handler fail with an error, and returns what its caller gets.
// The caller takes 8 KiB of trailers, as gRPC does in Java and C.
func overGRPC(t *testing.T) func(error) error {
	listener, server, failing := bufconn.Listen(1<<16), grpc.NewServer(), &failingServer{errs: make(chan error, 1)}
	chubbyv1.RegisterChubbyServer(server, failing)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn, err := grpc.NewClient("passthrough:///memory", grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithMaxHeaderListSize(8<<10),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return func(sent error) error {
		failing.errs <- sent
		_, err := chubbyv1.NewChubbyClient(conn).Status(t.Context(), &chubbyv1.StatusRequest{})
		return err
	}
}

// Programs in other languages switch on these texts and codes.
func TestKindsOnTheWire(t *testing.T) {
	send := overGRPC(t)
	for _, want := range []struct {
		kind api.Kind
		text string
		code codes.Code
	}{
		{api.ErrInvalid, "invalid", codes.InvalidArgument},
		{api.ErrTooLarge, "too_large", codes.InvalidArgument},
		{api.ErrNotFound, "not_found", codes.NotFound},
		{api.ErrExists, "exists", codes.AlreadyExists},
		{api.ErrNotEmpty, "not_empty", codes.FailedPrecondition},
		{api.ErrWrongType, "wrong_type", codes.FailedPrecondition},
		{api.ErrConditionFailed, "condition_failed", codes.FailedPrecondition},
		{api.ErrBusy, "busy", codes.Aborted},
		{api.ErrNotHeld, "not_held", codes.FailedPrecondition},
		{api.ErrStaleSequencer, "stale_sequencer", codes.FailedPrecondition},
		{api.ErrStaleHandle, "stale_handle", codes.FailedPrecondition},
		{api.ErrClosed, "closed", codes.FailedPrecondition},
		{api.ErrSessionExpired, "session_expired", codes.FailedPrecondition},
		{api.ErrPermission, "permission_denied", codes.PermissionDenied},
		{api.ErrOverLimit, "over_limit", codes.ResourceExhausted},
		{api.ErrNoSpace, "no_space", codes.ResourceExhausted},
		{api.ErrCanceled, "canceled", codes.Canceled},
		{api.ErrNotMaster, "not_master", codes.Unavailable},
		{api.ErrUnavailable, "unavailable", codes.Unavailable},
		{api.ErrOutcomeUnknown, "outcome_unknown", codes.Unknown},
		{api.ErrInternal, "internal", codes.Internal},
		{"of_a_later_version", "of_a_later_version", codes.Unknown},
	} {
		err := send(fmt.Errorf("wrapped: %w", api.Errorf(want.kind, "the cause")))
		got := api.FromGRPC(err)
		if got == nil || !errors.Is(got, want.kind) || string(got.Kind) != want.text || got.Message != "the cause" || status.Code(err) != want.code {
			t.Errorf("%s arrived as %v, which is %#v", want.text, err, got)
		}
	}
}

func TestEveryFieldCrossesGRPC(t *testing.T) {
	send := overGRPC(t)
	rapid.Check(t, func(t *rapid.T) {
		sent := api.Error{
			Kind:       api.ErrBusy,
			Message:    rapid.StringN(0, 100, 400).Draw(t, "message"),
			RetryAfter: time.Duration(rapid.Int64Range(0, int64(time.Hour)).Draw(t, "wait")),
			Master:     rapid.StringMatching(`([a-z]{1,9}:7400)?`).Draw(t, "master"),
			Cacheable:  rapid.Bool().Draw(t, "cacheable"),
		}
		got := api.FromGRPC(send(&sent))
		if got == nil || got.Message != sent.Message || got.Master != sent.Master || got.Cacheable != sent.Cacheable {
			t.Fatalf("%#v arrived as %#v", sent, got)
		}
		if late := got.RetryAfter - sent.RetryAfter; late < 0 || late >= time.Millisecond {
			t.Fatalf("a wait of %v arrived as %v", sent.RetryAfter, got.RetryAfter)
		}
	})
}

func TestAnyMessageKeepsItsKindAndItsEnds(t *testing.T) {
	send := overGRPC(t)
	for _, middle := range []string{"caf\xe9", strings.Repeat("日", 10_000), strings.Repeat("\xffa", 10_000)} {
		err := send(api.Errorf(api.ErrNotFound, "file %s does not exist", middle))
		got := api.FromGRPC(err)
		if got == nil || got.Kind != api.ErrNotFound || !utf8.ValidString(got.Message) ||
			!strings.HasPrefix(got.Message, "file ") || !strings.HasSuffix(got.Message, " does not exist") {
			t.Errorf("a message with %.12q arrived as %.200v", middle, err)
		}
	}
}

func TestTransportFailuresAreNotAnswers(t *testing.T) {
	for _, err := range []error{nil, io.EOF, status.Error(codes.NotFound, "by another server"), overGRPC(t)(io.ErrUnexpectedEOF)} {
		if got := api.FromGRPC(err); got != nil {
			t.Errorf("%v was taken for the answer %#v", err, got)
		}
	}
}

func TestKindOf(t *testing.T) {
	inner := api.Errorf(api.ErrNotFound, "inner")
	for _, c := range []struct {
		err  error
		want api.Kind
	}{
		{nil, ""},
		{io.EOF, api.ErrInternal},
		{api.ErrBusy, api.ErrBusy},
		{fmt.Errorf("wrapped: %w", inner), api.ErrNotFound},
		{errors.Join(io.EOF, inner), api.ErrNotFound},
		{api.Errorf(api.ErrInvalid, "outer: %w", inner), api.ErrInvalid},
	} {
		if got := api.KindOf(c.err); got != c.want {
			t.Errorf("the kind of %v is %q, want %q", c.err, got, c.want)
		}
	}
}

func TestErrorfWrapsItsCauses(t *testing.T) {
	one := api.Errorf(api.ErrCanceled, "gave up: %w", context.Canceled)
	if !errors.Is(one, context.Canceled) || !errors.Is(one, api.ErrCanceled) || errors.Is(one, api.ErrBusy) || one.Error() != "gave up: context canceled" {
		t.Errorf("got %#v", one)
	}
	if two := api.Errorf(api.ErrCanceled, "%w: %w", io.EOF, context.Canceled); !errors.Is(two, io.EOF) || !errors.Is(two, context.Canceled) {
		t.Errorf("%#v has lost a cause", two)
	}
}
