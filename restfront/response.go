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
	"github.com/chubby/chubby/api/restv1"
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
	// Outside /v1/sessions the session, the client and the deadline are the server's own.
	api.ErrSessionExpired: http.StatusServiceUnavailable,
	api.ErrClosed:         http.StatusServiceUnavailable,
	api.ErrCanceled:       http.StatusServiceUnavailable,
}

// response is a whole answer. It has a body if it has a contentType. With no status, the handler has answered by itself.
type response struct {
	status      int
	etag        string
	retryAfter  time.Duration
	contentType string
	body        string
}

// marshalJSON gives one line with every field, so that callers need know no defaults.
func marshalJSON(message proto.Message) ([]byte, error) {
	// The second pass sorts the fields and takes out protojson's spacing, which
	// varies on purpose and would break scripts that match text.
	var fields map[string]json.RawMessage
	text, err := protojson.MarshalOptions{EmitDefaultValues: true}.Marshal(message)
	if err == nil {
		err = json.Unmarshal(text, &fields)
	}
	if err == nil {
		text, err = json.Marshal(fields)
	}
	if err != nil {
		return nil, api.Errorf(api.ErrInternal, "the answer could not be put in JSON")
	}
	return append(text, '\n'), nil
}

func jsonResponse(status int, message proto.Message) response {
	text, err := marshalJSON(message)
	if err != nil {
		return errorResponse(err)
	}
	return response{status: status, contentType: "application/json", body: string(text)}
}

func errorMessage(err error) *restv1.Error {
	message := &restv1.Error{Kind: string(api.KindOf(err)), Message: strings.ToValidUTF8(err.Error(), "\uFFFD")}
	if known, ok := errors.AsType[*api.Error](err); ok && known.RetryAfter > 0 {
		message.RetryAfterMs = new((known.RetryAfter + time.Millisecond - 1).Milliseconds())
	}
	return message
}

func errorResponse(err error) response {
	message := errorMessage(err)
	answer := jsonResponse(cmp.Or(statuses[api.KindOf(err)], http.StatusInternalServerError), message)
	answer.retryAfter = time.Duration(message.GetRetryAfterMs()) * time.Millisecond
	return answer
}

func (s *Server) fail(w http.ResponseWriter, err error) {
	answer := errorResponse(err)
	if answer.status == http.StatusInternalServerError {
		s.logger.Error("a request failed", "error", err)
	}
	s.send(w, answer)
}

// startTransfer starts the caller's time to take an answer. The time spent waiting for the cell is not its slowness.
func (s *Server) startTransfer(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(s.limits.transfer))
}

func (s *Server) send(w http.ResponseWriter, answer response) {
	s.startTransfer(w)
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
		values := []string{answer.contentType, strconv.Itoa(len(answer.body))}
		header["Content-Type"], header["Content-Length"] = values[:1:1], values[1:]
	}
	w.WriteHeader(answer.status)
	_, _ = io.WriteString(w, answer.body) // A caller that has gone needs no answer.
}
