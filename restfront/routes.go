package restfront

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/identity"
)

const (
	ifMatch         = "If-Match"
	ifNoneMatch     = "If-None-Match"
	sequencerHeader = "Chubby-Sequencer"
	// anyNode ends the pattern of a route whose URL goes on with a node's path.
	anyNode = "/{path=**}"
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
	handle  func(*request) (response, error)
}

func (s *Server) table() []route {
	reading, writing := []string{ifMatch, ifNoneMatch}, []string{ifMatch, ifNoneMatch, sequencerHeader}
	return []route{
		{method: http.MethodGet, pattern: "/v1/files" + anyNode, parameters: []string{"wait"}, conditions: reading, handle: s.getFile},
		{method: http.MethodPut, pattern: "/v1/files" + anyNode, parameters: []string{"parents"}, conditions: writing, maxBody: api.MaxFileSize, handle: s.putFile},
		{method: http.MethodDelete, pattern: "/v1/files" + anyNode, conditions: writing, handle: s.deleteFile},
		{method: http.MethodGet, pattern: "/v1/nodes" + anyNode, handle: s.getNode},
		{method: http.MethodGet, pattern: "/v1/dirs" + anyNode, parameters: []string{"after", "limit"}, handle: s.getDir},
		{method: http.MethodPost, pattern: "/v1/sequencers:check", maxBody: maxJSONBody, handle: s.checkSequencer},
	}
}

func (r route) methods() []string {
	if r.method == http.MethodGet {
		return []string{http.MethodGet, http.MethodHead}
	}
	return []string{r.method}
}

func (r route) matches(path string) bool {
	prefix, hasNode := strings.CutSuffix(r.pattern, anyNode)
	return path == prefix || hasNode && strings.HasPrefix(path, prefix+"/")
}

func (s *Server) routes() (http.Handler, error) {
	mux := runtime.NewServeMux(
		runtime.WithDisablePathLengthFallback(),
		runtime.WithDisableHTTPMethodOverride(),
		runtime.WithRoutingErrorHandler(s.noRoute),
	)
	for _, route := range s.table() {
		for _, method := range route.methods() {
			err := mux.HandlePath(method, route.pattern, func(w http.ResponseWriter, r *http.Request, variables map[string]string) {
				s.serve(w, r, &route, "/"+variables["path"])
			})
			if err != nil {
				return nil, fmt.Errorf("route %s %s: %w", method, route.pattern, err)
			}
		}
	}
	return mux, nil
}

func (s *Server) noRoute(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, _ int) {
	var allowed []string
	for _, route := range s.table() {
		if route.matches(r.URL.Path) {
			allowed = append(allowed, route.methods()...)
		}
	}
	if allowed == nil {
		s.fail(w, api.Errorf(api.ErrNotFound, "there is no route %.100q; a file is at /v1/files/ls/local/NAME", r.URL.Path))
		return
	}
	list := strings.Join(allowed, ", ")
	w.Header().Set("Allow", list)
	answer := errorResponse(api.Errorf(api.ErrInvalid, "this route takes %s, not %.20s", list, r.Method))
	answer.status = http.StatusMethodNotAllowed
	s.send(w, answer)
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request, route *route, path string) {
	if route.maxBody > 0 {
		if err := s.bodies.take(); err != nil {
			s.fail(w, err)
			return
		}
		defer s.bodies.release()
	}
	request, err := readRequest(w, r, route, path)
	var answer response
	if err == nil {
		request.client, err = s.clientFor(r)
	}
	if err == nil {
		answer, err = route.handle(request)
	}
	if err != nil {
		s.fail(w, err)
		return
	}
	s.send(w, answer)
}

// clientFor returns a client with the rights of the request's caller, and never the server's own.
func (s *Server) clientFor(r *http.Request) (*client.Client, error) {
	shown, err := identity.FromHTTP(r)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), s.limits.call)
	defer cancel()
	return s.client.For(ctx, shown)
}

// callContext bounds a wait for the cell.
func (s *Server) callContext(r *request) (context.Context, context.CancelFunc) {
	return context.WithTimeout(r.ctx, s.limits.call)
}
