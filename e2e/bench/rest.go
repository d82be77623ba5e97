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
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"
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
	// rates are requests a second, and costs microseconds of processor time a request.
	rates, costs spread
}

func defineREST(flags *flag.FlagSet) func(context.Context, *lab) error {
	rounds := flags.Int("rounds", 5, "how many times each server is measured, in turn")
	seconds := flags.Int("seconds", 5, "the length of each run")
	connections := flags.Int("connections", 64, "the connections that wrk keeps busy")
	return func(ctx context.Context, l *lab) error {
		if min(*rounds, *seconds, *connections) < 1 {
			return errors.New("every number must be at least 1")
		}
		if _, err := exec.LookPath("wrk"); err != nil {
			return fmt.Errorf("%w; Debian's package is wrk", err)
		}
		servers, err := l.startJSONGateway(ctx)
		if err != nil {
			return err
		}
		ours, err := l.startREST(ctx)
		if err != nil {
			return err
		}
		servers = append(servers, ours)
		for round := range *rounds {
			for turn := range servers {
				if err := l.runWrk(ctx, servers[(round+turn)%len(servers)], *seconds, *connections); err != nil {
					return err
				}
			}
		}
		fmt.Println("| Server | Reads a second | Processor µs a read | Rate against the first | Cost against the first |\n| --- | --- | --- | --- | --- |")
		for _, s := range servers {
			fmt.Printf("| %s | %s | %s | %.1f | %.2f |\n", s.name, s.rates.format("%.0f"), s.costs.format("%.0f"),
				s.rates.median()/servers[0].rates.median(), s.costs.median()/servers[0].costs.median())
		}
		return nil
	}
}

// startJSONGateway returns one etcd twice: for its default reads, and for those that may be stale.
func (l *lab) startJSONGateway(ctx context.Context) ([]*httpServer, error) {
	if _, err := output(ctx, "go", "build", "-buildvcs=false", "-o", l.path("etcd"), module+"/e2e/bench/etcd"); err != nil {
		return nil, err
	}
	address := host + ":" + l.port()
	etcd, err := l.start("etcd", "taskset", "-c", l.serverCPU, l.path("etcd"), l.path("etcd-data"), address, host+":"+l.port())
	if err != nil {
		return nil, err
	}
	encode := func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
	server := func(name, options string) *httpServer {
		return &httpServer{name: name, url: "http://" + address, processes: []*process{etcd}, read: func(key string) httpRequest {
			return httpRequest{http.MethodPost, "/v3/kv/range", fmt.Sprintf(`{"key":%q%s}`, encode(key), options), encode(restValue)}
		}}
	}
	servers := []*httpServer{server("etcd, linearizable", ""), server("etcd, serializable", `,"serializable":true`)}
	return servers, servers[0].load(ctx, func(key string) httpRequest {
		return httpRequest{http.MethodPost, "/v3/kv/put", fmt.Sprintf(`{"key":%q,"value":%q}`, encode(key), encode(restValue)), "revision"}
	})
}

func (l *lab) startREST(ctx context.Context) (*httpServer, error) {
	port, peerPort, restPort := l.port(), l.port(), l.port()
	replica, err := l.start("replica", "taskset", "-c", l.serverCPU, l.path("chubbyd"), "replica", "--name", "r1", "--data", l.path("r1"),
		"--members", "r1="+host+":"+peerPort, "--host", host, "--port", port, "--peer-port", peerPort, "--health-port", l.port())
	if err != nil {
		return nil, err
	}
	converter, err := l.start("rest", "taskset", "-c", l.serverCPU, l.path("chubbyd"), "rest", "--cell", host+":"+port,
		"--host", host, "--rest-port", restPort, "--health-port", l.port())
	if err != nil {
		return nil, err
	}
	const files = "/v1/files/ls/local/kv/"
	s := &httpServer{name: "Chubby, linearizable", url: "http://" + host + ":" + restPort, processes: []*process{converter, replica}, read: func(key string) httpRequest {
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

var wrkReport = regexp.MustCompile(`(?s)(\d+) requests in .*Requests/sec: +([\d.]+)`)

func (s *httpServer) cpu() (total time.Duration) {
	for _, p := range s.processes {
		total += p.cpu()
	}
	return total
}

func (l *lab) runWrk(ctx context.Context, s *httpServer, seconds, connections int) error {
	var requests strings.Builder
	for i := range restKeys {
		r := s.read(strconv.Itoa(i))
		fmt.Fprintf(&requests, "all[%d] = wrk.format(%q, %q, nil, %q)\n", i+1, r.method, r.path, r.body)
	}
	if err := os.WriteFile(l.path("wrk.lua"), fmt.Appendf(nil, wrkScript, requests.String()), 0o600); err != nil {
		return err
	}
	before := s.cpu()
	report, err := output(ctx, "taskset", "-c", l.loadCPU, "wrk", "-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", seconds), "--timeout", "30s", "-s", l.path("wrk.lua"), s.url)
	used := s.cpu() - before
	if err != nil {
		return err
	}
	match := wrkReport.FindStringSubmatch(report)
	if match == nil || match[1] == "0" || strings.Contains(report, "Non-2xx") || strings.Contains(report, "Socket errors") {
		return fmt.Errorf("%s did not answer every request:\n%s", s.name, report)
	}
	count, _ := strconv.ParseFloat(match[1], 64)
	rate, _ := strconv.ParseFloat(match[2], 64)
	s.rates, s.costs = append(s.rates, rate), append(s.costs, float64(used.Microseconds())/count)
	return nil
}
