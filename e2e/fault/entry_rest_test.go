package fault

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/e2e/fault/internal/history"
)

var restKinds = []history.Kind{history.Read, history.Write, history.Swap, history.Append}

func serveREST(c *cell) []string { return []string{c.converter("rest").Addr("rest-port")} }

// rest is the REST converter as an entry.
type rest struct {
	files  string
	client *http.Client
}

func openREST(a access) (entry, error) {
	scheme, transport := "http://", &http.Transport{}
	secure, err := a.Certs.admin()
	if secure != nil {
		scheme, transport.TLSClientConfig = "https://", secure()
	}
	return rest{scheme + a.Addresses[0] + "/v1/files", &http.Client{Transport: transport}}, err
}

func (r rest) call(ctx context.Context, op *history.Op, tag string) string {
	method := http.MethodPut
	if op.Kind == history.Read {
		method = http.MethodGet
	} else if op.Value == "" {
		method = http.MethodDelete
	}
	request, err := http.NewRequestWithContext(ctx, method, r.files+op.Target(), strings.NewReader(op.Value))
	if err != nil {
		conclude(op, err, "")
		return ""
	}
	switch {
	case op.Kind == history.Read || op.Kind == history.Write:
	case tag == "":
		request.Header.Set("If-None-Match", "*")
	default:
		request.Header.Set("If-Match", tag)
	}
	body, tag, err := r.send(request)
	if op.Kind == history.Read {
		if op.Value = body; api.KindOf(err) == api.ErrNotFound {
			err = nil
		}
	}
	conclude(op, err, api.ErrConditionFailed)
	return tag
}

func (r rest) send(request *http.Request) (body, tag string, err error) {
	response, err := r.client.Do(request)
	var data []byte
	if err == nil {
		defer response.Body.Close()
		data, err = io.ReadAll(response.Body)
	}
	if err != nil {
		return "", "", api.Errorf(api.ErrOutcomeUnknown, "no answer: %w", err)
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return string(data), response.Header.Get("ETag"), nil
	}
	var failure struct{ Kind api.Kind }
	if json.Unmarshal(data, &failure) != nil || failure.Kind == "" {
		failure.Kind = api.ErrInternal
	}
	return "", "", api.Errorf(failure.Kind, "%s: %s", response.Status, data)
}
