package namefront

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// front is a running server, and a plain gRPC client of it.
type front struct {
	*Server
	chubbyv1.NamesClient
	t    *testing.T
	conn *grpc.ClientConn
	stop func()

	mu  sync.Mutex
	log strings.Builder
}

func (f *front) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.Write(p)
}

func (f *front) logged() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.String()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// launch does not wait for the names to be loaded; start does.
func launch(t *testing.T, c *client.Client, limits limits) *front {
	t.Helper()
	f := &front{t: t}
	var err error
	f.Server, err = newServer(Config{Client: c, Listen: "127.0.0.1:0", Logger: slog.New(slog.NewTextHandler(f, nil))}, limits)
	check(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- f.Serve(ctx) }()
	f.stop = sync.OnceFunc(func() {
		cancel()
		check(t, testenv.Receive(t, served))
	})
	t.Cleanup(func() {
		if f.stop(); t.Failed() {
			t.Logf("the server's log:\n%s", f.logged())
		}
	})
	// A fixed window lets a test fill a stream with few bytes.
	f.conn, err = grpc.NewClient("passthrough:///"+f.Addr(),
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(), grpc.WithStaticStreamWindowSize(64<<10))
	check(t, err)
	t.Cleanup(func() { f.conn.Close() })
	f.NamesClient = chubbyv1.NewNamesClient(f.conn)
	return f
}

func start(t *testing.T, c *client.Client, limits limits) *front {
	t.Helper()
	f := launch(t, c, limits)
	testenv.Eventually(t, f.Ready)
	return f
}

// fill writes the files 0 to n-1 of a directory, a thousand in each commit. Empty contents delete them.
func fill(t *testing.T, c *client.Client, directory string, n int, contents string) {
	t.Helper()
	operations := make([]client.Operation, n)
	for i := range operations {
		operations[i] = client.Operation{Path: fmt.Sprintf("%s/%s/%d", api.NamesDir, directory, i), Contents: []byte(contents)}
		if contents == "" {
			operations[i] = client.Operation{Path: operations[i].Path, Action: client.Remove}
		}
	}
	for part := range slices.Chunk(operations, 1000) {
		_, err := c.Commit(t.Context(), client.Transaction{Parents: true, Do: part})
		check(t, err)
	}
}

func instances(service string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint(i, ".", service)
	}
	return names
}

func hosts(records []*chubbyv1.NameRecord) (words []string) {
	for _, r := range records {
		words = append(words, r.GetName()+"="+r.GetHost())
	}
	return words
}

// answer gives one name's result in a line, such as "0.web=a stale".
func (f *front) answer(name string) string {
	response, err := f.Lookup(f.t.Context(), &chubbyv1.NamesLookupRequest{Names: []string{name}})
	if err != nil {
		return err.Error()
	}
	result := response.GetResults()[0]
	line := strings.Join(hosts(result.GetRecords()), " ") + result.GetError().GetKind()
	if response.GetStale() {
		line += " stale"
	}
	return line
}

func (f *front) await(name, want string) {
	f.t.Helper()
	testenv.Eventually(f.t, func() error {
		if got := f.answer(name); got != want {
			return fmt.Errorf("%s is %q; want %q", name, got, want)
		}
		return nil
	})
}

// metric returns the value of chubby_names_<name>.
func (f *front) metric(name string) float64 {
	f.t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(f.Collectors()...)
	families, err := registry.Gather()
	check(f.t, err)
	for _, family := range families {
		if m := family.GetMetric()[0]; family.GetName() == "chubby_names_"+name {
			return m.GetGauge().GetValue() + m.GetCounter().GetValue()
		}
	}
	f.t.Fatalf("no metric %s", name)
	return 0
}

func kindOf(err error) api.Kind {
	if answer := api.FromGRPC(err); answer != nil {
		return answer.Kind
	}
	return api.Kind(fmt.Sprint(err))
}
