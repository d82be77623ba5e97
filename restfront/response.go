package restfront

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// statuses is the one table from error kinds to HTTP. Any other kind is a 500.
var statuses = map[api.Kind]int{
	api.ErrInvalid:         http.StatusBadRequest,
	api.ErrUnauthenticated: http.StatusUnauthorized,
	api.ErrPermission:      http.StatusForbidden,
	api.ErrNotFound:        http.StatusNotFound,
	api.ErrExists:          http.StatusConflict,
	api.ErrNotEmpty:        http.StatusConflict,
	api.ErrWrongType:       http.StatusConflict,
	api.ErrBusy:            http.StatusConflict,
	api.ErrNotHeld:         http.StatusConflict,
	api.ErrStaleHandle:     http.StatusConflict,
	api.ErrConditionFailed: http.StatusPreconditionFailed,
	api.ErrStaleSequencer:  http.StatusPreconditionFailed,
	api.ErrTooLarge:        http.StatusRequestEntityTooLarge,
	api.ErrOverLimit:       http.StatusTooManyRequests,
	api.ErrNoSpace:         http.StatusTooManyRequests,
	api.ErrUnavailable:     http.StatusServiceUnavailable,
	api.ErrOutcomeUnknown:  http.StatusServiceUnavailable,
	api.ErrOverloaded:      http.StatusServiceUnavailable,
	api.ErrNotMaster:       http.StatusServiceUnavailable,
	// On these routes the session, the client and the deadline are the server's own.
	api.ErrSessionExpired: http.StatusServiceUnavailable,
	api.ErrClosed:         http.StatusServiceUnavailable,
	api.ErrCanceled:       http.StatusServiceUnavailable,
}

// response is a whole answer. It has a body if it has a contentType.
type response struct {
	status      int
	etag        string
	retryAfter  time.Duration
	contentType string
	body        string
}

// jsonResponse gives every field, so that callers need know no defaults, except
// those named in omit, which mean nothing outside the Chubby protocol.
func jsonResponse(status int, message proto.Message, omit ...string) response {
	// The second pass also takes out protojson's spacing, which varies on
	// purpose and would break scripts that match text.
	var fields map[string]json.RawMessage
	text, err := protojson.MarshalOptions{EmitDefaultValues: true}.Marshal(message)
	if err == nil {
		err = json.Unmarshal(text, &fields)
	}
	for _, name := range omit {
		delete(fields, name)
	}
	if err == nil {
		text, err = json.Marshal(fields)
	}
	if err != nil {
		return errorResponse(api.Errorf(api.ErrInternal, "the answer could not be put in JSON"))
	}
	return response{status: status, contentType: "application/json", body: string(text) + "\n"}
}

func errorResponse(err error) response {
	kind := api.KindOf(err)
	body := &chubbyv1.Error{Kind: string(kind), Message: strings.ToValidUTF8(err.Error(), "\uFFFD")}
	omit := []string{"master", "cacheable"}
	var retryAfter time.Duration
	if known, ok := errors.AsType[*api.Error](err); ok && known.RetryAfter > 0 {
		retryAfter = known.RetryAfter
		body.RetryAfterMs = (retryAfter + time.Millisecond - 1).Milliseconds()
	} else {
		omit = append(omit, "retryAfterMs")
	}
	answer := jsonResponse(cmp.Or(statuses[kind], http.StatusInternalServerError), body, omit...)
	answer.retryAfter = retryAfter
	return answer
}

func (s *Server) fail(w http.ResponseWriter, err error) {
	answer := errorResponse(err)
	if answer.status == http.StatusInternalServerError {
		s.logger.Error("a request failed", "error", err)
	}
	s.send(w, answer)
}

func (s *Server) send(w http.ResponseWriter, answer response) {
	// The time spent waiting for the cell is not the caller's slowness.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(s.limits.transfer))
	header := w.Header()
	if answer.etag != "" {
		header["ETag"] = []string{answer.etag} // Set would spell it "Etag".
	}
	if answer.status == http.StatusUnauthorized {
		header.Set("WWW-Authenticate", "Bearer")
	}
	if answer.retryAfter > 0 {
		header.Set("Retry-After", strconv.Itoa(int((answer.retryAfter+time.Second-1)/time.Second)))
	}
	if answer.contentType != "" {
		header.Set("Content-Type", answer.contentType)
		header.Set("Content-Length", strconv.Itoa(len(answer.body)))
	}
	w.WriteHeader(answer.status)
	_, _ = io.WriteString(w, answer.body) // A caller that has gone needs no answer.
}
