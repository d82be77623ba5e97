package proxy

import (
	"cmp"
	"context"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/admission"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/question"
)

const maxLocateWait = 5 * time.Second

// service has the calls that the proxy answers, or looks into. All others are forwarded.
type service struct {
	chubbyv1.UnimplementedChubbyServer
	proxy *Proxy
}

var ownMethods = []string{"Locate", "CreateSession", "CloseSession", "Reopen", "Close", "GetContentsAndStat", "GetStat", "ReadDir", "CheckSequencer", "Read"}

func (p *Proxy) newServer() *grpc.Server {
	transport := insecure.NewCredentials()
	if p.config.TLS != nil {
		transport = credentials.NewTLS(p.config.TLS)
	}
	server := new(admission.Gate).NewServer(grpc.Creds(transport), grpc.StatsHandler(&p.idlers), grpc.UnknownServiceHandler(p.forward))
	own := chubbyv1.Chubby_ServiceDesc
	own.Methods = slices.DeleteFunc(slices.Clone(own.Methods), func(m grpc.MethodDesc) bool { return !slices.Contains(ownMethods, m.MethodName) })
	server.RegisterService(&own, &service{proxy: p})
	grpc_health_v1.RegisterHealthServer(server, p.health)
	reflection.Register(server)
	p.reportHealth()
	return server
}

func (p *Proxy) reportHealth() {
	p.reporting.Lock()
	defer p.reporting.Unlock()
	serving := grpc_health_v1.HealthCheckResponse_NOT_SERVING
	if p.inTouch() {
		serving = grpc_health_v1.HealthCheckResponse_SERVING
	}
	p.health.SetServingStatus("", serving)
	p.health.SetServingStatus(chubbyv1.Chubby_ServiceDesc.ServiceName, serving)
}

// arrive starts a call.
func (p *Proxy) arrive(ctx context.Context) (*term, identity.Caller, error) {
	admission.Arrived(ctx)
	at, err := p.partFor(ctx)
	if err != nil {
		return nil, identity.Caller{}, err
	}
	t, err := at.currentTerm()
	if err != nil {
		return nil, identity.Caller{}, err
	}
	from, err := identity.FromGRPC(ctx)
	return t, from, err
}

// enter is arrive for a call that needs its caller's principal.
func (p *Proxy) enter(ctx context.Context) (*term, *caller, error) {
	t, from, err := p.arrive(ctx)
	if err != nil {
		return nil, nil, err
	}
	who, err := t.part.authenticate(ctx, t, from)
	return t, who, err
}

// Locate names no replica, since a client that is given a proxy should stay behind it.
func (s *service) Locate(ctx context.Context, r *chubbyv1.LocateRequest) (*chubbyv1.LocateResponse, error) {
	if admission.Arrived(ctx); r.GetWantHash() {
		return nil, api.Errorf(api.ErrInvalid, "this is a proxy, which stores nothing to hash; ask a replica")
	}
	wait, cancel := context.WithTimeout(ctx, time.Duration(min(r.GetWaitMs(), maxLocateWait.Milliseconds()))*time.Millisecond)
	defer cancel()
	select {
	case <-s.proxy.laidOut:
	case <-wait.Done():
	}
	if s.proxy.parts() == nil {
		return nil, api.Errorf(api.ErrUnavailable, "this proxy has yet to reach its cell")
	}
	p, err := s.proxy.partFor(ctx)
	if err != nil {
		return nil, err
	}
	var news <-chan struct{}
	p.do(func() { news = p.news })
	if _, err := p.currentTerm(); err != nil {
		select {
		case <-news:
		case <-wait.Done():
		}
	}
	response := &chubbyv1.LocateResponse{Cell: p.links.Cell(), Proxy: p.id, Partition: uint32(p.index)}
	if count := len(p.parts()); count > 1 {
		response.Partitions = slices.Repeat([]*chubbyv1.Partition{{}}, count)
	}
	if t, err := p.currentTerm(); err == nil {
		response.IsMaster, response.Epoch = true, t.master.Epoch
	}
	return response, nil
}

func (s *service) KeepAlive(downstream chubbyv1.Chubby_KeepAliveServer) error {
	t, from, err := s.proxy.arrive(downstream.Context())
	if err != nil {
		return err
	}
	return t.part.keepAlive(t, downstream, from)
}

func (s *service) CreateSession(ctx context.Context, r *chubbyv1.CreateSessionRequest) (*chubbyv1.CreateSessionResponse, error) {
	t, who, err := s.proxy.enter(ctx)
	if err != nil {
		return nil, err
	}
	return t.part.createSession(ctx, t, who, r)
}

func (s *service) CloseSession(ctx context.Context, r *chubbyv1.CloseSessionRequest) (*chubbyv1.CloseSessionResponse, error) {
	t, who, err := s.proxy.enter(ctx)
	if err != nil {
		return nil, err
	}
	return t.part.closeSession(ctx, t, who, r)
}

func (s *service) Read(ctx context.Context, r *chubbyv1.ReadRequest) (*chubbyv1.ReadResponse, error) {
	t, who, err := s.proxy.enter(ctx)
	switch {
	case err != nil:
		return nil, err
	case !who.mayAct || who.via != nil:
		return nil, identity.NotAProxy(who.principal)
	case !understood(r):
		return nil, api.Errorf(api.ErrInvalid, "ReadRequest has a field that this proxy does not know")
	}
	p := t.part
	if id := r.GetCall().GetSession(); id != "" {
		p.do(func() { _, err = p.sessionOf(id, who) })
	}
	if err := cmp.Or(err, question.CheckCount(r)); err != nil {
		return nil, err
	}
	who.via = &who.shown
	return p.readTogether(ctx, t, &reader{who, r.GetCall()}, r)
}

// understood reports whether a message has only fields that this version knows.
func understood(message proto.Message) bool { return len(message.ProtoReflect().GetUnknown()) == 0 }
