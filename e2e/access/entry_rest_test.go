package access

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
)

// request returns the status and the body of a request to a REST converter. Of an event stream it reads nothing.
func (s *site) request(server *rig.Server, as caller, method, route, body string, headers ...string) (int, string) {
	request := must(http.NewRequestWithContext(patient(s.t), method, "https://"+server.Addr("rest-port")+route, strings.NewReader(body)))
	if as.token != "" {
		request.Header.Set("Authorization", "Bearer "+as.token)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	response := must((&http.Transport{TLSClientConfig: s.tls(as)(), DisableKeepAlives: true}).RoundTrip(request)) //nolint:bodyclose // It cannot see through must.
	defer response.Body.Close()
	if response.Header.Get("Content-Type") == "text/event-stream" {
		return response.StatusCode, ""
	}
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

func restVerdict(status int, text string) error {
	switch {
	case status < http.StatusMultipleChoices:
		return nil
	case status == http.StatusForbidden:
		return fmt.Errorf("%w: %s", api.ErrPermission, text)
	default:
		return fmt.Errorf("%d %s", status, text)
	}
}

// restTable makes rows whose names start with the method and the route's pattern in the OpenAPI document.
type restTable struct{ server *rig.Server }

// row fills in {path}, FILE, DIR and SEQUENCER from the scene, and {session} and
// {handle} with alice's, which every caller has somehow learned.
func (r restTable) row(name string, may audience, path, body string) row {
	words := strings.Fields(name)
	method, pattern := words[0], words[1]
	return row{name, may, func(x *scene, as caller) error {
		fill := []string{"FILE", x.file, "DIR", x.dir}
		node := strings.NewReplacer(fill...).Replace(path)
		if strings.Contains(body, "SEQUENCER") {
			fill = append(fill, "SEQUENCER", x.sequencer())
		}
		if strings.Contains(pattern, "{session}") {
			session := r.asAlice(x, "/v1/sessions", `{"leaseMs": 60000}`, "session")
			handle := r.asAlice(x, "/v1/sessions/"+session+"/handles", fmt.Sprintf(`{"path": %q, "write": true, "changeAcl": true}`, node), "handle")
			if strings.HasSuffix(name, " when locked") {
				r.asAlice(x, "/v1/sessions/"+session+"/handles/"+handle+":acquire", "", "sequencer")
			}
			x.settle()
			fill = append(fill, "{session}", session, "{handle}", handle)
		}
		filler := strings.NewReplacer(append(fill, "/{path}", node)...)
		route, body := filler.Replace(pattern), filler.Replace(body)
		if method == http.MethodGet { // So that the answer is in the converter's cache.
			x.request(r.server, admin, method, route, body)
		}
		return restVerdict(x.request(r.server, as, method, route, body))
	}}
}

func (r restTable) asAlice(x *scene, route, body, field string) string {
	status, text := x.request(r.server, x.alice, http.MethodPost, route, body)
	check(x.t, restVerdict(status, text))
	var answer map[string]any
	check(x.t, json.Unmarshal([]byte(text), &answer))
	return fmt.Sprint(answer[field])
}

// ownSession opens the scene's file in a session of the caller's.
func (r restTable) ownSession(x *scene, as caller) error {
	status, text := x.request(r.server, as, http.MethodPost, "/v1/sessions", "")
	var created struct{ Session string }
	if err := restVerdict(status, text); err != nil || json.Unmarshal([]byte(text), &created) != nil {
		return err
	}
	return restVerdict(x.request(r.server, as, http.MethodPost, "/v1/sessions/"+created.Session+"/handles", fmt.Sprintf(`{"path": %q}`, x.file)))
}

// replay sends the request and key with which alice has succeeded.
func (r restTable) replay(x *scene, as caller) error {
	key := "Idempotency-Key: " + unique()
	check(x.t, restVerdict(x.request(r.server, x.alice, http.MethodPut, "/v1/files"+x.file, "new", key)))
	x.settle()
	return restVerdict(x.request(r.server, as, http.MethodPut, "/v1/files"+x.file, "new", key))
}

// hiddenLock takes for a denial that the scene's lock is left out of a listing which the caller may have.
func (r restTable) hiddenLock(x *scene, as caller) error {
	open := x.dir + "/open"
	x.create(open, client.OpenOptions{Directory: true, ACL: client.ACL{Read: "rest-readers"}})
	must(must(x.admin.Open(x.ctx, open+"/hidden", client.OpenOptions{Write: true, Create: client.MustCreate, ACL: teamOnly})).Acquire(x.ctx, client.LockOptions{}))
	x.settle()
	status, text := x.request(r.server, as, http.MethodGet, "/v1/locks"+open, "")
	if status == http.StatusOK && !strings.Contains(text, "hidden") {
		return api.ErrPermission
	}
	return restVerdict(status, text)
}

func restRows(tb *table) []row {
	r := restTable{tb.converter("rest")}
	must(tb.admin.WriteFile(patient(tb.t), api.ACLDir+"/rest-readers", []byte("admin\nalice\nbob\n")))
	const session, handle = "/v1/sessions/{session}", "/v1/sessions/{session}/handles/{handle}"
	rows := []row{
		r.row("GET /", anyone, "", ""),
		r.row("GET /openapi.json", anyone, "", ""),
		r.row("GET /v1/cell", anyoneKnown, "", ""),
		r.row("GET /v1/files/{path}", theTeam, "FILE", ""),
		r.row("PUT /v1/files/{path}", theTeam, "FILE", "new"),
		r.row("PUT /v1/files/{path} with parents", theTeam, "DIR/a/b?parents=true", "new"),
		{"PUT /v1/files/{path} with another's key", theTeam, r.replay},
		r.row("DELETE /v1/files/{path}", theTeam, "FILE", ""),
		r.row("GET /v1/nodes/{path}", theTeam, "FILE", ""),
		r.row("GET /v1/dirs/{path}", theTeam, "DIR", ""),
		r.row("GET /v1/locks/{path}", theTeam, "DIR", ""),
		{"GET /v1/locks/{path} below a readable directory", theTeam, r.hiddenLock},
		r.row("GET /v1/events/{path}", theTeam, "DIR", ""),
		r.row("GET /v1/events/{path} from now on", theTeam, "DIR?snapshot=false", ""),
		r.row("POST /v1/commit", theTeam, "", `{"operations": [{"path": "DIR/a/b", "put": {}}], "parents": true}`),
		r.row("POST /v1/names:lookup", admins, "", `{"names": ["web.prod"]}`),
		r.row("POST /v1/sequencers:check", theTeam, "", `{"sequencer": "SEQUENCER"}`),
		r.row("POST /v1/sessions", anyoneKnown, "", ""),
		r.row("POST "+session+":keepalive", theTeam, "FILE", `{"waitMs": 0}`),
		r.row("DELETE "+session, theTeam, "FILE", ""),
		r.row("POST "+session+"/handles", theTeam, "FILE", `{"path": "FILE"}`),
		{"POST " + session + "/handles in one's own session", theTeam, r.ownSession},
		r.row("DELETE "+handle+" when locked", theTeam, "FILE", ""),
		r.row("POST "+handle+":poison", theTeam, "FILE", ""),
		r.row("GET "+handle+"/contents", theTeam, "FILE", ""),
		r.row("GET "+handle+"/stat", theTeam, "FILE", ""),
		r.row("GET "+handle+"/children", theTeam, "DIR", ""),
		r.row("PUT "+handle+"/contents", theTeam, "FILE", "{}"),
		r.row("PUT "+handle+"/acl", theTeam, "FILE", `{"acl": {"change": "admins"}}`),
		r.row("DELETE "+handle+"/node", theTeam, "FILE", ""),
		r.row("POST "+handle+":acquire", theTeam, "FILE", ""),
		r.row("POST "+handle+":tryAcquire", theTeam, "FILE", ""),
		r.row("POST "+handle+":release when locked", theTeam, "FILE", ""),
		r.row("GET "+handle+"/sequencer when locked", theTeam, "FILE", ""),
		r.row("PUT "+handle+"/sequencer", theTeam, "FILE", `{"sequencer": "SEQUENCER"}`),
	}
	r.checkCoverage(tb, rows)
	return rows
}

func (r restTable) checkCoverage(tb *table, rows []row) {
	covered := map[string]bool{}
	for _, each := range rows {
		covered[strings.Join(strings.Fields(each.name)[:2], " ")] = true
	}
	var document struct {
		Paths map[string]map[string]json.RawMessage
	}
	_, text := tb.request(r.server, caller{}, http.MethodGet, "/openapi.json", "")
	check(tb.t, json.Unmarshal([]byte(text), &document))
	for pattern, methods := range document.Paths {
		for method := range methods {
			if route := strings.ToUpper(method) + " " + pattern; !covered[route] {
				tb.t.Errorf("the route %s has no row", route)
			}
		}
	}
}
