package naming

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/grpc/resolver"

	"github.com/chubby/chubby/api"
)

const (
	// roundRobin replaces gRPC's default, which sends every call to one address.
	roundRobin = `{"loadBalancingConfig": [{"round_robin": {}}]}`
	// pickFirst is for when there is no instance. It fails calls with our
	// reason, where round_robin says only "no children to pick from".
	pickFirst = `{"loadBalancingConfig": [{"pick_first": {}}]}`
)

// Resolver returns what grpc.WithResolvers needs for targets such as
// chubby:///web.prod. Calls go in turn to those published instances that have
// the lowest priority; weights are not used. An instance without a port is left
// out, unless the target gives one, as in chubby:///web.prod:8080.
//
// For another balancing policy, or any service config of your own, dial with
// grpc.WithDisableServiceConfig and grpc.WithDefaultServiceConfig.
func (c *Client) Resolver() resolver.Builder { return builder{c} }

type builder struct{ client *Client }

func (builder) Scheme() string { return "chubby" }

func (b builder) Build(target resolver.Target, conn resolver.ClientConn, _ resolver.BuildOptions) (resolver.Resolver, error) {
	name, port, err := parseTarget(target)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	r := &watchResolver{cancel, make(chan struct{})}
	go func() {
		defer close(r.done)
		err := b.client.Watch(ctx, name, func(answer Answer) { report(conn, answer, port) })
		if ctx.Err() == nil {
			conn.ReportError(err)
		}
	}()
	return r, nil
}

func parseTarget(target resolver.Target) (name string, port uint16, err error) {
	if target.URL.Host != "" {
		return "", 0, invalid("target %.100q needs three slashes, as in chubby:///web.prod", target.URL.String())
	}
	name, portText, hasPort := strings.Cut(target.Endpoint(), ":")
	n, err := strconv.ParseUint(portText, 10, 16)
	if hasPort && (err != nil || n == 0) {
		return "", 0, invalid("target %.100q: the port must be a number from 1 to 65535", target.URL.String())
	}
	name, err = Canonical(name)
	return name, uint16(n), err
}

func report(conn resolver.ClientConn, answer Answer, defaultPort uint16) {
	var state resolver.State
	config := pickFirst
	for _, address := range preferred(answer.Records, defaultPort) {
		addresses := []resolver.Address{{Addr: address}}
		state.Addresses = append(state.Addresses, addresses...)
		state.Endpoints = append(state.Endpoints, resolver.Endpoint{Addresses: addresses})
		config = roundRobin
	}
	state.ServiceConfig = conn.ParseServiceConfig(config)
	// An empty state is sent too, or gRPC would go on using withdrawn instances.
	// Its error only asks for a new resolution, which the watch gives unasked.
	_ = conn.UpdateState(state)
	if len(state.Endpoints) == 0 {
		conn.ReportError(cmp.Or[error](answer.Err, api.Errorf(api.ErrNotFound, "%q has no published instance with a port", answer.Name)))
	}
}

// preferred returns the addresses of the instances of the lowest priority, each once.
func preferred(records []Record, defaultPort uint16) []string {
	var addresses []string
	var best uint16
	for _, r := range records {
		switch r.Port = cmp.Or(r.Port, defaultPort); {
		case r.Port == 0:
		case len(addresses) == 0 || r.Priority < best:
			addresses, best = []string{r.Address()}, r.Priority
		case r.Priority == best:
			addresses = append(addresses, r.Address())
		}
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

type watchResolver struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// ResolveNow has nothing to do: changes come as they happen.
func (*watchResolver) ResolveNow(resolver.ResolveNowOptions) {}

func (r *watchResolver) Close() {
	r.cancel()
	<-r.done
}
