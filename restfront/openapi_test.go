package restfront

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

var specification = sync.OnceValue(func() *openapi3.T {
	document, err := openapi3.NewLoader().LoadFromData([]byte(openAPI))
	if err != nil {
		panic(err)
	}
	return document
})

func operationOf(method, path string) *openapi3.Operation {
	for pattern, item := range specification().Paths.Map() {
		if _, ok := (&route{pattern: pattern}).match(path); ok && item.GetOperation(method) != nil {
			return item.GetOperation(method)
		}
	}
	return nil
}

func fits(schema *openapi3.SchemaRef, text string) error {
	var value any
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		return err
	}
	return schema.Value.VisitJSON(value)
}

// conforms holds every response in this package's tests against the OpenAPI document.
func (f *front) conforms(request *http.Request, sent string, got reply) {
	operation := operationOf(request.Method, request.URL.Path)
	if operation == nil || got.status == http.StatusRequestHeaderFieldsTooLarge {
		return
	}
	described := operation.Responses.Value(strconv.Itoa(got.status))
	if got.status >= http.StatusBadRequest {
		described = operation.Responses.Default()
	} else {
		f.served.Store(operation.OperationID, true)
	}
	var err error
	switch media := got.header.Get("Content-Type"); {
	case described == nil:
		err = fmt.Errorf("there is no status %d", got.status)
	case described.Value.Headers["ETag"] != nil && got.etag() == "":
		err = fmt.Errorf("it promises an ETag with %d", got.status)
	case len(described.Value.Content) == 0 && got.body == "":
	case described.Value.Content[media] == nil:
		err = fmt.Errorf("there is no type %q", media)
	case media == "application/json":
		err = fits(described.Value.Content[media].Schema, got.body)
	}
	if body := operation.RequestBody; err == nil && f.strict && body != nil && body.Value.Content["application/json"] != nil {
		err = fits(body.Value.Content["application/json"].Schema, sent)
	}
	if err != nil {
		f.t.Errorf("%s does not fit the OpenAPI document: %v", got.request, err)
	}
}

func TestOpenAPIIsValidAndHasExactlyTheServersRoutes(t *testing.T) {
	t.Parallel()
	if err := specification().Validate(t.Context()); err != nil {
		t.Fatal(err)
	}
	var described, served []string
	for pattern, item := range specification().Paths.Map() {
		for method, operation := range item.Operations() {
			var taken []string
			for _, p := range operation.Parameters {
				if p.Value.In != "path" && p.Value.Name != idempotencyHeader && p.Value.Name != "Last-Event-ID" {
					taken = append(taken, p.Value.Name)
				}
			}
			described = append(described, fmt.Sprint(method, pattern, taken, operation.RequestBody != nil))
		}
	}
	for _, r := range slices.Concat((&Server{}).ownRoutes(), gatewayRoutes()) {
		served = append(served, fmt.Sprint(r.method, r.pattern, slices.Concat(r.parameters, r.conditions), r.maxBody > 0))
	}
	slices.Sort(described)
	if slices.Sort(served); !slices.Equal(described, served) {
		t.Errorf("the document has\n%s\nand the server\n%s", strings.Join(described, "\n"), strings.Join(served, "\n"))
	}
}

func TestEveryRouteAnswersAsDescribed(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.strict = true
	f.get("/openapi.json").holds(openAPI)
	f.get("/v1/cell").has(`"principal":"admin"`, `"reachable":true`)
	f.put(files+"/names/prod/web/0?parents=true", `{"host": "192.0.2.1", "meta": {"a": "b"}}`).is(201)
	f.get(files + "/names/prod/web/0").is(200)
	f.get("/v1/nodes/ls/local/names").has(`"directory":true`)
	f.get("/v1/dirs/ls/local/names").has(`"name":"prod"`)
	f.post("/v1/names:lookup", `{"names": ["web.prod", "none"]}`).has(`"meta":{"a":"b"}`, `"not_found"`)
	f.post("/v1/commit", `{"operations": [{"path": "/ls/local/d/f", "put": {"contents": "/wA=", "ttlMs": "600000"}}], "parents": true}`).has(`"size":2`)
	f.delete(files + "/names/prod/web/0").is(204)
	f.follow("/v1/events/ls/local/d").wants("snapshot +/ls/local/d= +/ls/local/d/f=\xff\x00")

	s := f.session()
	f.get(s.open(`"path": "/ls/local/d"`)+"/children?after=a&limit=1").has(`"name":"f"`, `"more":false`)
	h := s.open(`"path": "/ls/local/d/f", "write": true, "changeAcl": true, "events": ["EVENT_KIND_CONTENTS_MODIFIED"], "tag": "7"`)
	f.get(h + "/contents").has(`"contents":"/wA="`)
	f.put(h+"/contents", `{"contents": "eA==", "ifGeneration": "1"}`).has(`"contentGeneration":"2"`)
	s.hears(f, "CONTENTS_MODIFIED 7")
	f.put(h+"/acl", `{"acl": {"change": "admins"}, "ifGeneration": "0"}`).has(`"change":"admins"`)
	f.post(h+":tryAcquire", `{"mode": "LOCK_MODE_SHARED"}`).has(`v1:shared:`)
	f.post(h+":release", `{"contents": ""}`).is(200)
	sequencer := f.post(h+":acquire", `{"waitMs": "60000"}`).field("sequencer")
	f.get(h+"/stat").has(`"lockMode":"LOCK_MODE_EXCLUSIVE"`, `"size":0`)
	f.get(h + "/sequencer").has(sequencer)
	f.get("/v1/locks/ls/local").has(`"holderCount":1`, `"principal":"admin"`)
	f.post("/v1/sequencers:check", fmt.Sprintf(`{"sequencer": %q}`, sequencer)).holds("{\"valid\":true}\n")
	f.put(h+"/sequencer", fmt.Sprintf(`{"sequencer": %q}`, sequencer)).is(200)
	f.delete(h + "/node").is(200)
	f.get(files + "/d/f").is(404)
	f.post(h+":poison", `{}`).is(200)
	f.get(h + "/stat").is(410)
	f.delete(h).is(200)
	f.delete(s.url).is(200)

	for _, item := range specification().Paths.Map() {
		for _, operation := range item.Operations() {
			if _, ok := f.served.Load(operation.OperationID); !ok {
				t.Errorf("%s was never answered with success", operation.OperationID)
			}
		}
	}
}
