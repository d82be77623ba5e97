package restfront

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/internal/textfile"
)

// These have room for the largest file and the largest Commit, in base64.
const (
	maxJSONBody   = 512 << 10
	maxCommitBody = 2 << 20
)

// service is what the generated gateway calls.
type service struct {
	restv1.UnsafeRESTServer // So that a missing method does not compile.
	*Server
}

// gatewayRoutes reads the routes of rest.proto. The gateway itself would drop
// what it does not know, and has no limits.
func gatewayRoutes() (routes []route) {
	methods := restv1.File_chubby_rest_v1_rest_proto.Services().Get(0).Methods()
	for i := range methods.Len() {
		method := methods.Get(i)
		rule, _ := proto.GetExtension(method.Options(), annotations.E_Http).(*annotations.HttpRule)
		var r route
		for verb, pattern := range map[string]string{
			http.MethodGet: rule.GetGet(), http.MethodPut: rule.GetPut(), http.MethodPost: rule.GetPost(), http.MethodDelete: rule.GetDelete(),
		} {
			if pattern != "" {
				r.method, r.pattern = verb, pattern
			}
		}
		switch fields := method.Input().Fields(); {
		case method.Name() == "Commit":
			r.maxBody = maxCommitBody
		case rule.GetBody() != "":
			r.maxBody = maxJSONBody
		default:
			for j := range fields.Len() {
				if name := fields.Get(j).JSONName(); !strings.Contains(r.pattern, "{"+name+"}") {
					r.parameters = append(r.parameters, name)
				}
			}
		}
		routes = append(routes, r)
	}
	return routes
}

func (s *Server) newGateway() (*runtime.ServeMux, error) {
	mux := runtime.NewServeMux(
		runtime.WithDisablePathLengthFallback(),
		runtime.WithDisableHTTPMethodOverride(),
		runtime.WithWriteContentLength(),
		runtime.WithMarshalerOption(runtime.MIMEWildcard, &strictJSON{}),
		runtime.WithErrorHandler(s.gatewayError),
		runtime.WithRoutingErrorHandler(func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, _ int) {
			s.fail(w, errNoRoute(r))
		}),
		runtime.WithForwardResponseOption(func(_ context.Context, w http.ResponseWriter, _ proto.Message) error {
			s.startTransfer(w)
			return nil
		}),
	)
	return mux, restv1.RegisterRESTHandlerServer(context.Background(), mux, service{Server: s})
}

type requestKey struct{}

// requestOf returns the request that the gateway is serving.
func requestOf(ctx context.Context) *request {
	r, _ := ctx.Value(requestKey{}).(*request)
	return r
}

// throughGateway answers a request that has been read and checked. Its body is JSON, whatever its Content-Type.
func (s *Server) throughGateway(checked *request, original *http.Request) error {
	text, err := textfile.Decode(checked.body)
	if err != nil {
		return notJSON(err)
	}
	r := original.WithContext(context.WithValue(checked.ctx, requestKey{}, checked))
	r.Header, r.Body = http.Header{}, io.NopCloser(strings.NewReader(text))
	if r.Method == http.MethodHead {
		r.Method = http.MethodGet
	}
	s.gateway.ServeHTTP(checked.writer, r)
	return nil
}

func (s *Server) gatewayError(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, err error) {
	if _, ours := errors.AsType[*api.Error](err); !ours {
		err = api.Errorf(api.ErrInvalid, "%.400s", status.Convert(err).Message())
	}
	if kind := api.KindOf(err); strings.HasPrefix(r.URL.Path, "/v1/sessions/") && (kind == api.ErrSessionExpired || kind == api.ErrClosed) {
		answer := errorResponse(err)
		answer.status = http.StatusGone // They are the caller's, so no retry will help.
		s.send(w, answer)
		return
	}
	s.fail(w, err)
}

func notJSON(cause error) error {
	return api.Errorf(api.ErrInvalid, "the body is not the JSON that this route takes: %.300s", cause.Error())
}

// strictJSON is the gateway's marshaler. It is only ever given messages.
type strictJSON struct{ runtime.JSONPb }

func (*strictJSON) Marshal(v any) ([]byte, error) {
	message, _ := v.(proto.Message)
	return marshalJSON(message)
}

func (*strictJSON) NewDecoder(body io.Reader) runtime.Decoder {
	return runtime.DecoderFunc(func(v any) error {
		message, _ := v.(proto.Message)
		text, err := io.ReadAll(body)
		if err != nil || strings.TrimSpace(string(text)) == "" {
			return cmp.Or(err, io.EOF)
		}
		if err := protojson.Unmarshal(text, message); err != nil {
			return notJSON(err)
		}
		for _, name := range []protoreflect.Name{"session", "handle"} {
			if m := message.ProtoReflect(); m.Descriptor().Fields().ByName(name) != nil && m.Has(m.Descriptor().Fields().ByName(name)) {
				return api.Errorf(api.ErrInvalid, "the %s belongs in the URL, not in the body", name)
			}
		}
		return nil
	})
}
