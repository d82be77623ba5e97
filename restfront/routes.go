package restfront

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/timeout"
)

const (
	ifMatch         = "If-Match"
	ifNoneMatch     = "If-None-Match"
	sequencerHeader = "Chubby-Sequencer"
	// anyNode ends the pattern of a route whose URL goes on with a node's path.
	anyNode = "/{path}"
	// smallBody is what a request may keep in memory without counting as one with a body.
	smallBody = 4 << 10
)

// route is one method of one URL pattern. A route for GET answers HEAD too.
type route struct {
	method, pattern string
	// parameters and conditions are the query parameters and the conditional
	// headers that it takes. Any other is refused, since ignoring one would
	// silently drop a precondition.
	parameters, conditions []string
	// maxBody is 0 for a route that takes no body.
	maxBody int64
	// public means that it shows nothing of the cell, and so asks for no credentials.
	public bool
	// handle is nil for a route of the gateway.
	handle func(*request) (response, error)
}

// ownRoutes are those served without the gateway. raw.proto describes them.
func (s *Server) ownRoutes() []route {
	reading, writing := []string{ifMatch, ifNoneMatch}, []string{ifMatch, ifNoneMatch, sequencerHeader}
	return []route{
		{method: http.MethodGet, pattern: "/v1/files" + anyNode, parameters: []string{"wait"}, conditions: reading, handle: s.getFile},
		{method: http.MethodPut, pattern: "/v1/files" + anyNode, parameters: []string{"parents"}, conditions: writing, maxBody: api.MaxFileSize, handle: s.putFile},
		{method: http.MethodDelete, pattern: "/v1/files" + anyNode, conditions: writing, handle: s.deleteFile},
		{method: http.MethodGet, pattern: "/v1/nodes" + anyNode, handle: s.getNode},
		{method: http.MethodGet, pattern: "/v1/dirs" + anyNode, parameters: []string{"after", "limit"}, handle: s.getDir},
		{method: http.MethodGet, pattern: "/v1/locks" + anyNode, parameters: []string{"after"}, handle: s.getLocks},
		{method: http.MethodGet, pattern: "/v1/events" + anyNode, parameters: []string{"after", "snapshot", "contents"}, handle: s.getEvents},
		asset("/openapi.json", "application/json", openAPI),
	}
}

func (r *route) methods() []string {
	if r.method == http.MethodGet {
		return []string{http.MethodGet, http.MethodHead}
	}
	return []string{r.method}
}

// match reports whether a URL's path fits the pattern, and returns the node's path in it.
func (r *route) match(path string) (node string, ok bool) {
	if prefix, hasNode := strings.CutSuffix(r.pattern, anyNode); hasNode {
		node, ok = strings.CutPrefix(path, prefix)
		return node, ok && (node == "" || node[0] == '/')
	}
	return "", slices.EqualFunc(strings.Split(r.pattern, "/"), strings.Split(path, "/"), func(want, got string) bool {
		if _, verb, variable := strings.Cut(want, "}"); variable {
			value, found := strings.CutSuffix(got, verb)
			return found && value != "" && !strings.Contains(value, ":")
		}
		return want == got
	})
}

// dispatch checks every request against its route, also those that it leaves to the gateway.
func (s *Server) dispatch(w http.ResponseWriter, r *http.Request) {
	var allowed []string
	for i := range s.routes {
		route := &s.routes[i]
		node, ok := route.match(r.URL.Path)
		if !ok {
			continue
		}
		if r.Method == route.method || r.Method == http.MethodHead && route.method == http.MethodGet {
			s.serve(w, r, route, node)
			return
		}
		allowed = append(allowed, route.methods()...)
	}
	if allowed == nil {
		s.fail(w, errNoRoute(r))
		return
	}
	list := strings.Join(allowed, ", ")
	w.Header().Set("Allow", list)
	answer := errorResponse(api.Errorf(api.ErrInvalid, "this route takes %s, not %.20s", list, r.Method))
	answer.status = http.StatusMethodNotAllowed
	s.send(w, answer)
}

func errNoRoute(r *http.Request) error {
	return api.Errorf(api.ErrNotFound, "there is no route %.100q; a file is at /v1/files/ls/local/NAME, and /openapi.json lists the rest", r.URL.Path)
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request, route *route, path string) {
	if route.maxBody > 0 {
		if err := s.bodies.take(); err != nil {
			s.fail(w, err)
			return
		}
	}
	request, err := readRequest(w, r, route, path)
	switch {
	case route.maxBody == 0:
	case err == nil && len(request.body) > smallBody:
		defer s.bodies.release()
	default: // Or callers who wait for locks would keep everyone from writing.
		s.bodies.release()
	}
	if err == nil && !route.public {
		request.client, err = s.clientFor(r)
	}
	var answer response
	switch {
	case err != nil:
	case route.handle == nil:
		err = s.throughGateway(request, r)
	default:
		answer, err = route.handle(request)
	}
	if err != nil {
		s.fail(w, err)
	} else if answer.status != 0 {
		s.send(w, answer)
	}
}

// clientFor returns a client with the rights of the request's caller, and never the server's own.
func (s *Server) clientFor(r *http.Request) (*client.Client, error) {
	shown, err := identity.FromHTTP(r)
	if err != nil {
		return nil, err
	}
	ctx := timeout.New(r.Context(), s.limits.call)
	defer ctx.Cancel()
	return s.client.For(ctx, shown)
}

// callContext bounds a wait for the cell.
func (s *Server) callContext(r *request) (context.Context, context.CancelFunc) {
	ctx := timeout.New(r.ctx, s.limits.call)
	return ctx, ctx.Cancel
}
