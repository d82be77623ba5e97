package namefront

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestLookup(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	fill(t, c, "web", 998, `{"host":"a","port":1,"priority":2,"weight":3,"meta":{"k":"v"}}`)
	f := start(t, c, defaultLimits)
	lookup := func(request *chubbyv1.NamesLookupRequest) *chubbyv1.NamesLookupResponse {
		response, err := f.Lookup(t.Context(), request)
		check(t, err)
		return response
	}

	names := append(instances("WEB.", 999), "a..b")
	response := lookup(&chubbyv1.NamesLookupRequest{Names: names})
	for i, result := range response.GetResults()[:998] {
		r := result.GetRecords()[0]
		got := fmt.Sprintln(result.GetName(), r.GetName(), r.GetHost(), r.GetPort(), r.GetPriority(), r.GetWeight(), r.GetMeta())
		if want := fmt.Sprintf("%d.web %[1]d.web a 1 2 3 map[k:v]\n", i); got != want {
			t.Fatalf("got %q; want %q", got, want)
		}
	}
	if last := response.GetResults()[998:]; last[0].GetError().GetKind() != "not_found" || last[1].GetError().GetKind() != "invalid" {
		t.Errorf("the last two are %v", last)
	}
	if n := len(response.GetSiblings()); n != 0 {
		t.Errorf("%d instances came twice", n)
	}
	if n := len(lookup(&chubbyv1.NamesLookupRequest{Names: names[500:501]}).GetSiblings()); n < 49 || n > 149 {
		t.Errorf("one instance came with %d siblings", n)
	}
	if n := len(lookup(&chubbyv1.NamesLookupRequest{Names: names[:1], OmitSiblings: true}).GetSiblings()); n != 0 {
		t.Errorf("%d siblings were not omitted", n)
	}

	if _, err := f.Lookup(t.Context(), &chubbyv1.NamesLookupRequest{Names: append(names, "x")}); kindOf(err) != api.ErrTooLarge {
		t.Errorf("1,001 names: %v", err)
	}
	_, err := f.Lookup(t.Context(), &chubbyv1.NamesLookupRequest{Names: []string{strings.Repeat("x", maxRequestBytes)}})
	if status.Code(err) != codes.ResourceExhausted {
		t.Errorf("an oversized request: %v", err)
	}
	if n := f.metric("lookups_total"); n != 1002 {
		t.Errorf("%v lookups were counted", n)
	}
}

// behindRelay returns a client whose every connection to the cell goes through the relay.
func behindRelay(t *testing.T, cell *chubbytest.Cell, relay *testrelay.Relay) *client.Client {
	return cell.ClientWith(t, client.Config{Dial: func(ctx context.Context, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", relay.Address())
	}})
}

func TestAChangeIsVisibleOnceItsWriterIsAnswered(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	// With this delay, a writer that did not wait for the server would be ahead of it.
	relay := testrelay.Start(t, cell.Addresses()[0])
	relay.Delay(testrelay.ToClient, 10*time.Millisecond)
	c, writer := behindRelay(t, cell, relay), cell.Client(t)
	f := start(t, c, defaultLimits)
	for i, checked := 0, 0; checked < 20; i++ {
		if i == 1000 {
			t.Fatalf("only %d writes were quick enough to check", checked)
		}
		began := time.Now()
		fill(t, writer, "web", 1, fmt.Sprint("h", i))
		// On a busy machine the cell may have given up on this server, just short of 100 ms.
		if time.Since(began) >= 90*time.Millisecond {
			f.stop()
			f = start(t, c, defaultLimits)
			continue
		}
		if got := f.answer("web"); got != fmt.Sprint("0.web=h", i) {
			t.Fatalf("after write %d the name is %q", i, got)
		}
		checked++
	}
}

func TestASilentNetworkStopsNeitherWritersNorAnswers(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	relay, writer := testrelay.Start(t, cell.Addresses()[0]), cell.Client(t)
	fill(t, writer, "web", 2, "a")
	f := start(t, behindRelay(t, cell, relay), defaultLimits)
	relay.Blackhole(testrelay.Both)
	fill(t, writer, "web", 2, "b")
	fill(t, writer, "web", 1, "")
	f.await("web", "0.web=a 1.web=a stale")
	relay.Heal()
	f.await("web", "1.web=b")
}

func TestOutages(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	writer := cell.ClientWith(t, client.Config{CacheBytes: client.NoCache})
	fill(t, writer, "web", 1, "a")
	cell.Stop(0)
	f := launch(t, cell.Client(t), defaultLimits)
	health := func() string {
		response, err := grpc_health_v1.NewHealthClient(f.conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: "chubby.v1.Names"})
		check(t, err)
		return response.GetStatus().String()
	}

	_, lookupErr := f.Lookup(t.Context(), &chubbyv1.NamesLookupRequest{Names: []string{"web"}})
	_, watchErr := f.watch("web").Recv()
	_, cacheErr := f.cache().Recv()
	for _, err := range []error{lookupErr, watchErr, cacheErr} {
		if status.Code(err) != codes.Unavailable || kindOf(err) != api.ErrUnavailable {
			t.Errorf("before loading: %v", err)
		}
	}
	if !errors.Is(f.Ready(), api.ErrUnavailable) || health() != "NOT_SERVING" {
		t.Errorf("before loading: %v, %s", f.Ready(), health())
	}

	cell.Restart(0)
	f.await("web", "0.web=a")
	watch := f.watch("web")
	expectUpdate(t, watch, "snapshot exists 0.web=a")
	cell.Stop(0)
	f.await("web", "0.web=a stale")
	f.await("db", "not_found stale")
	if !nextIsStale(watch) {
		t.Error("the watch was not told")
	}
	if f.Ready() != nil || health() != "SERVING" || f.metric("stale") != 1 {
		t.Errorf("while stale: %v, %s, metric %v", f.Ready(), health(), f.metric("stale"))
	}

	cell.Restart(0)
	fill(t, writer, "web", 1, "b")
	f.await("web", "0.web=b")
	if f.metric("stale") != 0 || f.metric("streams") != 1 {
		t.Errorf("afterwards the metrics say stale %v, streams %v", f.metric("stale"), f.metric("streams"))
	}
}

// nextIsStale passes over the heartbeats that were sent before the outage.
func nextIsStale(watch watchClient) bool {
	for range 30 {
		if update, _ := watch.Recv(); update.GetStale() {
			return true
		}
	}
	return false
}

func TestSkippedFilesAreLogged(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	fill(t, c, "v1.2", 1, "a")
	f := start(t, c, defaultLimits)
	_, err := c.Open(t.Context(), api.NamesDir+"/election", client.OpenOptions{Create: client.MustCreate})
	check(t, err)
	fill(t, c, "web", 1000, "a:b")
	fill(t, c, "web", 1, "a")
	f.await("web", "0.web=a")
	log := f.logged()
	for _, want := range []string{"path=/ls/local/names/v1.2/0", "has a dot", "path=/ls/local/names/web/0", "the port must be"} {
		if !strings.Contains(log, want) {
			t.Errorf("the log lacks %q", want)
		}
	}
	if lines := strings.Count(log, "\n"); lines > 500 || strings.Contains(log, "election") {
		t.Errorf("the log has %d lines, or an election that is yet to be won", lines)
	}
}

func TestReflection(t *testing.T) {
	t.Parallel()
	f := start(t, chubbytest.Start(t).Client(t), defaultLimits)
	stream, err := grpc_reflection_v1.NewServerReflectionClient(f.conn).ServerReflectionInfo(t.Context())
	check(t, err)
	check(t, stream.Send(&grpc_reflection_v1.ServerReflectionRequest{
		MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: "chubby.v1.Names"},
	}))
	if response, err := stream.Recv(); len(response.GetFileDescriptorResponse().GetFileDescriptorProto()) == 0 {
		t.Errorf("got %v, %v", response, err)
	}
}

func TestConnectionsAreCappedAndDoNotDelayShutdown(t *testing.T) {
	t.Parallel()
	few := defaultLimits
	few.connections = 2
	f := start(t, chubbytest.Start(t).Client(t), few)
	// A gRPC server speaks first, so one byte shows that a connection was let in.
	connect := func() (net.Conn, error) {
		conn, err := net.Dial("tcp", f.Addr())
		check(t, err)
		t.Cleanup(func() { conn.Close() })
		check(t, conn.SetDeadline(time.Now().Add(handshakeTimeout/2)))
		_, err = conn.Read(make([]byte, 1))
		return conn, err
	}
	first, err := connect()
	check(t, err)
	silent, err := connect()
	check(t, err)
	if _, err := connect(); !errors.Is(err, io.EOF) {
		t.Errorf("a third connection: %v", err)
	}
	first.Close()
	testenv.Eventually(t, func() error {
		_, err := connect()
		return err
	})
	go f.stop()
	if _, err := io.ReadAll(silent); err != nil {
		t.Errorf("shutdown left a connection open: %v", err)
	}
}

func TestStartingAndEnding(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	if _, err := New(Config{Listen: "127.0.0.1:0"}); !errors.Is(err, api.ErrInvalid) {
		t.Errorf("without a client: %v", err)
	}
	s, err := New(Config{Client: c, Listen: "127.0.0.1:0"})
	check(t, err)
	if _, err := New(Config{Client: c, Listen: s.Addr()}); err == nil || !strings.Contains(err.Error(), s.Addr()) {
		t.Errorf("on a taken port: %v", err)
	}
	c.Close()
	if err := s.Serve(t.Context()); !errors.Is(err, api.ErrClosed) {
		t.Errorf("with a closed client: %v", err)
	}
}
