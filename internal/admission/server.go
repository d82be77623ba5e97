package admission

import (
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/chubby/chubby/api"
)

// MaxConnections bounds the connections of one server.
const MaxConnections = 100_000

const (
	// maxCallsPerConnection leaves room for every slot of a session, and for reads.
	maxCallsPerConnection = 2 * api.MaxSlots
	flowWindow            = 1 << 20
	maxHeaderBytes        = 16 << 10
	// streamWorkers spare short calls the growing of a new goroutine's stack.
	streamWorkers = 64
)

// NewServer returns a server whose calls pass the gate.
func (g *Gate) NewServer(options ...grpc.ServerOption) *grpc.Server {
	return grpc.NewServer(append(options,
		grpc.StatsHandler(connections{}),
		grpc.InTapHandle(g.admit),
		grpc.MaxHeaderListSize(maxHeaderBytes),
		grpc.MaxRecvMsgSize(api.MaxMessageSize),
		grpc.MaxConcurrentStreams(maxCallsPerConnection),
		grpc.NumStreamWorkers(streamWorkers),
		grpc.StaticStreamWindowSize(streamWindow),
		grpc.StaticConnWindowSize(flowWindow),
		grpc.ConnectionTimeout(10*time.Second),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 30 * time.Second, Timeout: 30 * time.Second}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
	)...)
}
