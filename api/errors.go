package api

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api/chubbyv1"
)

// Kind classifies an error. Test for one with errors.Is. Its text is stable and
// is what the protocol carries.
type Kind string

// The kinds of error. After any but ErrOutcomeUnknown, the call changed nothing.
const (
	// ErrInvalid means a bad path, argument or message.
	ErrInvalid Kind = "invalid"
	// ErrTooLarge means contents or a request over a size limit.
	ErrTooLarge Kind = "too_large"
	// ErrNotFound means that the node, its parent or its cell does not exist.
	ErrNotFound Kind = "not_found"
	// ErrExists means that the node was to be created and exists.
	ErrExists Kind = "exists"
	// ErrNotEmpty means that the directory to be deleted has children.
	ErrNotEmpty Kind = "not_empty"
	// ErrWrongType means a directory where a file is needed, or the reverse.
	ErrWrongType Kind = "wrong_type"
	// ErrConditionFailed means that a compare-and-swap or a Commit's condition did not hold.
	ErrConditionFailed Kind = "condition_failed"
	// ErrBusy means that the lock is held, waited for or in its lock-delay.
	ErrBusy Kind = "busy"
	// ErrNotHeld means that the handle holds no lock.
	ErrNotHeld Kind = "not_held"
	// ErrStaleSequencer means that the hold which a sequencer describes is over, or never was.
	ErrStaleSequencer Kind = "stale_sequencer"
	// ErrStaleHandle means that the handle's node has been deleted.
	ErrStaleHandle Kind = "stale_handle"
	// ErrClosed means that the handle or client is closed, poisoned or unknown.
	ErrClosed Kind = "closed"
	// ErrSessionExpired means that the session is over, and its handles and locks with it.
	ErrSessionExpired Kind = "session_expired"
	// ErrPermission means that the caller or its handle may not do this.
	ErrPermission Kind = "permission_denied"
	// ErrUnauthenticated means that the caller's token or certificate names no principal.
	ErrUnauthenticated Kind = "unauthenticated"
	// ErrOverloaded means that the master had no time to look at the call. The library sends it again itself.
	ErrOverloaded Kind = "overloaded"
	// ErrOverLimit means that too many of something are in use. A later try may succeed.
	ErrOverLimit Kind = "over_limit"
	// ErrNoSpace means that a subtree's quota, or the cell's storage quota or disk, is full.
	ErrNoSpace Kind = "no_space"
	// ErrCanceled means that the caller withdrew the call.
	ErrCanceled Kind = "canceled"
	// ErrNotMaster means that another replica must be asked. The library does so itself.
	ErrNotMaster Kind = "not_master"
	// ErrUnavailable means that no master answered in time.
	ErrUnavailable Kind = "unavailable"
	// ErrOutcomeUnknown means that a change was sent and may or may not take effect.
	ErrOutcomeUnknown Kind = "outcome_unknown"
	// ErrInternal means a fault in Chubby itself.
	ErrInternal Kind = "internal"
)

func (k Kind) Error() string { return string(k) }

var grpcCodes = map[Kind]codes.Code{
	ErrInvalid:         codes.InvalidArgument,
	ErrTooLarge:        codes.InvalidArgument,
	ErrNotFound:        codes.NotFound,
	ErrExists:          codes.AlreadyExists,
	ErrNotEmpty:        codes.FailedPrecondition,
	ErrWrongType:       codes.FailedPrecondition,
	ErrConditionFailed: codes.FailedPrecondition,
	ErrBusy:            codes.Aborted,
	ErrNotHeld:         codes.FailedPrecondition,
	ErrStaleSequencer:  codes.FailedPrecondition,
	ErrStaleHandle:     codes.FailedPrecondition,
	ErrClosed:          codes.FailedPrecondition,
	ErrSessionExpired:  codes.FailedPrecondition,
	ErrPermission:      codes.PermissionDenied,
	ErrUnauthenticated: codes.Unauthenticated,
	ErrOverloaded:      codes.ResourceExhausted,
	ErrOverLimit:       codes.ResourceExhausted,
	ErrNoSpace:         codes.ResourceExhausted,
	ErrCanceled:        codes.Canceled,
	ErrNotMaster:       codes.Unavailable,
	ErrUnavailable:     codes.Unavailable,
	ErrOutcomeUnknown:  codes.Unknown,
	ErrInternal:        codes.Internal,
}

// Error is the one error type of Chubby. Returned from a gRPC handler, it keeps
// its kind and fields on the wire.
type Error struct {
	Kind    Kind
	Message string
	// RetryAfter is when a retry can first succeed, or zero if that is not known.
	RetryAfter time.Duration
	// Master is the master's address, with ErrNotMaster, if it is known.
	Master string
	// Cacheable is set, with ErrNotFound, if the session may cache the absence.
	Cacheable bool

	cause error
}

// Errorf returns an error of the given kind. As with fmt.Errorf, %w wraps a cause.
func Errorf(kind Kind, format string, args ...any) *Error {
	err := fmt.Errorf(format, args...)
	e := &Error{Kind: kind, Message: err.Error(), cause: errors.Unwrap(err)}
	if several, ok := err.(interface{ Unwrap() []error }); ok {
		e.cause = errors.Join(several.Unwrap()...)
	}
	return e
}

func (e *Error) Error() string { return e.Message }

// Is reports whether target is the error's kind.
func (e *Error) Is(target error) bool {
	kind, ok := target.(Kind)
	return ok && kind == e.Kind
}

// Unwrap returns the cause, such as the error of the caller's context.
func (e *Error) Unwrap() error { return e.cause }

// GRPCStatus returns the error as it travels.
func (e *Error) GRPCStatus() *status.Status {
	code, ok := grpcCodes[e.Kind]
	if !ok {
		code = codes.Unknown
	}
	message := shorten(e.Message)
	plain := status.New(code, message)
	detailed, err := plain.WithDetails(&chubbyv1.Error{
		Kind:         string(e.Kind),
		Message:      message,
		RetryAfterMs: (e.RetryAfter + time.Millisecond - 1).Milliseconds(),
		Master:       e.Master,
		Cacheable:    e.Cacheable,
	})
	if err != nil {
		return plain
	}
	return detailed
}

// shorten makes a message fit to travel: UTF-8, and within the 8 KiB of
// trailers that some gRPC libraries accept, which hold it three times.
func shorten(message string) string {
	const kept = 500
	if len(message) > 2*kept {
		message = strings.ToValidUTF8(message[:kept], "") + "..." + strings.ToValidUTF8(message[len(message)-kept:], "")
	}
	return strings.ToValidUTF8(message, "\uFFFD")
}

// FromGRPC returns the Chubby error that a gRPC call failed with, or nil if the
// failure was the transport's and not an answer.
func FromGRPC(err error) *Error {
	for _, detail := range status.Convert(err).Details() {
		if e, ok := detail.(*chubbyv1.Error); ok {
			return &Error{
				Kind:       Kind(e.GetKind()),
				Message:    e.GetMessage(),
				RetryAfter: time.Duration(e.GetRetryAfterMs()) * time.Millisecond,
				Master:     e.GetMaster(),
				Cacheable:  e.GetCacheable(),
			}
		}
	}
	return nil
}

// KindOf returns the kind of the outermost Chubby error in err's chain,
// ErrInternal if there is none, and "" for nil.
func KindOf(err error) Kind {
	if err == nil {
		return ""
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Kind
	}
	if kind, ok := errors.AsType[Kind](err); ok {
		return kind
	}
	return ErrInternal
}
