package fault

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	mathrand "math/rand/v2"
	"net/http"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/history"
)

var restKinds = fileKinds

func serveREST(c *cell) []string {
	return []string{c.converter("rest").Addr("rest-port"), c.converter("rest").Addr("rest-port")}
}

// rest is two REST converters as an entry. Each request goes to either, as through a load balancer.
type rest struct {
	urls   []string
	client *http.Client
}

func openREST(a access) (entry, error) {
	scheme, transport := "http://", &http.Transport{}
	secure, err := a.Certs.admin()
	if secure != nil {
		scheme, transport.TLSClientConfig = "https://", secure()
	}
	r := rest{client: &http.Client{Transport: transport}}
	for _, address := range a.Addresses {
		r.urls = append(r.urls, scheme+address+"/v1")
	}
	return r, err
}

type restRequest struct {
	method, route, body string
	header              http.Header
}

func (r rest) call(ctx context.Context, op *history.Op, tag string) string {
	switch op.Kind {
	case history.Read:
		body, tag, err := r.send(ctx, restRequest{method: http.MethodGet, route: "/files" + op.Target()})
		if op.Value = body; api.KindOf(err) == api.ErrNotFound {
			err = nil
		}
		conclude(op, err, "")
		return tag
	case history.List:
		var listing restv1.Listing
		body, _, err := r.send(ctx, restRequest{method: http.MethodGet, route: "/dirs" + op.Path})
		if err == nil {
			err = protojson.Unmarshal([]byte(body), &listing)
		}
		for _, child := range listing.GetEntries() {
			op.Checksums[child.GetName()[0]-'0'] = child.GetStat().GetChecksum()
		}
		conclude(op, err, "")
	default:
		conclude(op, r.change(ctx, restChange(op, tag), tag != ""), api.ErrConditionFailed)
	}
	return ""
}

func restChange(op *history.Op, tag string) restRequest {
	request := restRequest{http.MethodPut, "/files" + op.Target(), op.Value, http.Header{}}
	if op.Value == "" {
		request.method = http.MethodDelete
	}
	switch {
	case op.Kind == history.Commit:
		t := transaction(*op, strings.ReplaceAll(strings.Trim(tag, `"`), "-", " "))
		c := t.If[0]
		commit := &restv1.CommitRequest{Conditions: []*chubbyv1.Condition{{Path: c.Path, Absent: c.Absent, Instance: c.Instance, ContentGeneration: c.ContentGeneration}}}
		for _, do := range t.Do {
			operation := &chubbyv1.Operation{Path: do.Path, Action: &chubbyv1.Operation_Put{Put: &chubbyv1.Put{Contents: do.Contents}}}
			if do.Action == client.Remove {
				operation.Action = &chubbyv1.Operation_Remove{Remove: &chubbyv1.Remove{}}
			}
			commit.Operations = append(commit.Operations, operation)
		}
		request.method, request.route, request.body = http.MethodPost, "/commit", protojson.Format(commit)
	case op.Kind == history.Write:
	case tag == "":
		request.header.Set("If-None-Match", "*")
	default:
		request.header.Set("If-Match", tag)
	}
	return request
}

// change hangs up on half of its requests within moments, and sends those again
// with their key. If tagged, a failed condition can never hold later.
func (r rest) change(ctx context.Context, request restRequest, tagged bool) error {
	if mathrand.N(2) == 0 {
		_, _, err := r.send(ctx, request)
		return err
	}
	request.header.Set("Idempotency-Key", rand.Text())
	hasty, cancel := context.WithTimeout(ctx, mathrand.N(20*time.Millisecond))
	defer cancel()
	_, _, doubt := r.send(hasty, request)
	if !errors.Is(doubt, api.ErrOutcomeUnknown) {
		return doubt
	}
	if _, _, err := r.send(ctx, request); err == nil || tagged && errors.Is(err, api.ErrConditionFailed) {
		return err
	}
	return doubt
}

func (r rest) send(ctx context.Context, what restRequest) (body, tag string, err error) {
	request, err := http.NewRequestWithContext(ctx, what.method, r.urls[mathrand.N(len(r.urls))]+what.route, strings.NewReader(what.body))
	if err != nil {
		return "", "", err
	}
	if what.header != nil {
		request.Header = what.header
	}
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
