package main

import (
	"context"
	"encoding/base64"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const restKeys = 1000

// restValue is what every key holds.
var restValue = strings.Repeat("v", 256)

// httpRequest is one that wrk repeats. The answer must contain want.
type httpRequest struct{ method, path, body, want string }

// httpServer is something that wrk can read keys from.
type httpServer struct {
	name, url string
	// processes are those whose processor time counts.
	processes []*process
	read      func(key string) httpRequest
}

func (s *httpServer) String() string { return s.name }

func defineREST(flags *flag.FlagSet) work {
	rounds := flags.Int("rounds", 5, "how many times each server is measured, in turn")
	seconds := flags.Int("seconds", 1, "the length of each run")
	connections := flags.Int("connections", 64, "the connections that wrk keeps busy")
	return func(ctx context.Context, l *lab) error {
		if err := need("wrk", "taskset", "wrk"); err != nil {
			return err
		}
		servers, err := l.startJSONGateway(ctx)
		if err != nil {
			return err
		}
		ours, err := l.startREST(ctx)
		if err != nil {
			return err
		}
		all, err := alternate(*rounds, append(servers, ours), func(s *httpServer) (sample, error) { return l.runWrk(ctx, s, *seconds, *connections) })
		if err != nil {
			return err
		}
		row := report.Row{Work: "REST cached GET", Unit: "a second", Ours: all[2]}
		l.record(row.Versus(all[0], report.AtLeast, 4), row.Versus(all[1], "", 0))
		return nil
	}
}

// startJSONGateway returns one etcd twice: for its default reads, and for those that may be stale.
func (l *lab) startJSONGateway(ctx context.Context) ([]*httpServer, error) {
	e, err := l.startEtcd(ctx, l.pinned(), 1)
	if err != nil {
		return nil, err
	}
	encode := func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
	server := func(name, options string) *httpServer {
		return &httpServer{name: name, url: e.leading, processes: e.processes, read: func(key string) httpRequest {
			return httpRequest{http.MethodPost, "/v3/kv/range", fmt.Sprintf(`{"key":%q%s}`, encode(key), options), encode(restValue)}
		}}
	}
	servers := []*httpServer{server("etcd", ""), server("etcd, stale reads allowed", `,"serializable":true`)}
	return servers, servers[0].load(ctx, func(key string) httpRequest {
		return httpRequest{http.MethodPost, "/v3/kv/put", fmt.Sprintf(`{"key":%q,"value":%q}`, encode(key), encode(restValue)), "revision"}
	})
}

func (l *lab) startREST(ctx context.Context) (*httpServer, error) {
	c, err := l.startCell(ctx, l.pinned(), 1)
	if err != nil {
		return nil, err
	}
	converter, restPort, err := l.startFront(ctx, l.pinned(), c, "rest")
	if err != nil {
		return nil, err
	}
	const files = "/v1/files/ls/local/kv/"
	s := &httpServer{name: "Chubby", url: "http://" + host + ":" + restPort, processes: []*process{converter, c.processes[0]}, read: func(key string) httpRequest {
		return httpRequest{http.MethodGet, files + key, "", restValue}
	}}
	return s, s.load(ctx, func(key string) httpRequest { return httpRequest{http.MethodPut, files + key, restValue, "checksum"} })
}

// load writes every key and reads it back.
func (s *httpServer) load(ctx context.Context, write func(key string) httpRequest) error {
	notef("loading %s", s.name)
	if err := s.processes[0].await(ctx, func() error { return s.send(ctx, write("0")) }); err != nil {
		return err
	}
	for i := range restKeys {
		if err := errors.Join(s.send(ctx, write(strconv.Itoa(i))), s.send(ctx, s.read(strconv.Itoa(i)))); err != nil {
			return err
		}
	}
	return nil
}

func (s *httpServer) send(ctx context.Context, r httpRequest) error {
	request, err := http.NewRequestWithContext(ctx, r.method, s.url+r.path, strings.NewReader(r.body))
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && !strings.Contains(string(body), r.want) {
		err = fmt.Errorf("%s %s: %s %s", r.method, r.path, response.Status, body)
	}
	return err
}

// wrkScript goes through requests that are made beforehand, so that wrk does the same work for each server.
const wrkScript = `local all, at = {}, 0
function init()
%s
end
function request()
  at = at %% #all + 1
  return all[at]
end
`

var wrkReport = regexp.MustCompile(`(?s)99% +([\d.]+\w+).* (\d+) requests in .*Requests/sec: +([\d.]+)`)

func (l *lab) runWrk(ctx context.Context, s *httpServer, seconds, connections int) (sample, error) {
	var requests strings.Builder
	for i := range restKeys {
		r := s.read(strconv.Itoa(i))
		fmt.Fprintf(&requests, "all[%d] = wrk.format(%q, %q, nil, %q)\n", i+1, r.method, r.path, r.body)
	}
	if err := os.WriteFile(l.path("wrk.lua"), fmt.Appendf(nil, wrkScript, requests.String()), 0o600); err != nil {
		return sample{}, err
	}
	l.profile(ctx, s.processes[0], "get", time.Duration(seconds)*time.Second)
	before := cpu(s.processes...)
	said, err := output(ctx, "taskset", "-c", l.loadCPU, "wrk", "-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", seconds),
		"--latency", "--timeout", "30s", "-s", l.path("wrk.lua"), s.url)
	used := cpu(s.processes...) - before
	if err != nil {
		return sample{}, err
	}
	match := wrkReport.FindStringSubmatch(said)
	if match == nil || match[2] == "0" || strings.Contains(said, "Non-2xx") || strings.Contains(said, "Socket errors") {
		return sample{}, fmt.Errorf("it did not answer every request:\n%s", said)
	}
	tail, tailErr := time.ParseDuration(match[1])
	count, countErr := strconv.ParseFloat(match[2], 64)
	rate, rateErr := strconv.ParseFloat(match[3], 64)
	return sample{rate, milliseconds(tail), float64(used.Microseconds()) / count}, errors.Join(tailErr, countErr, rateErr)
}
