package restfront

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

const files = "/v1/files/ls/local"

// front is a converter on a real cell, and an HTTP client of it.
type front struct {
	t      *testing.T
	cell   *chubbytest.Cell
	server *Server
	http   *http.Client
	stop   func()
	// served has the operations that have succeeded. With strict, requests must fit the OpenAPI document too.
	served sync.Map
	strict bool
}

func start(t *testing.T) *front { return startOn(t, chubbytest.Start(t), defaultLimits) }

func startOn(t *testing.T, cell *chubbytest.Cell, limits limits) *front {
	t.Helper()
	return startWith(t, cell, client.Config{}, limits)
}

func startWith(t *testing.T, cell *chubbytest.Cell, config client.Config, limits limits) *front {
	t.Helper()
	server, err := newServer(Config{Client: cell.ClientWith(t, config), Listen: "127.0.0.1:0", Hosts: []string{"Chubby.Example.org"}}, limits)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- server.Serve(ctx) }()
	f := &front{t: t, cell: cell, server: server, http: &http.Client{Transport: &http.Transport{}, Timeout: 2 * testenv.Patience}}
	f.stop = sync.OnceFunc(func() {
		f.http.CloseIdleConnections()
		cancel()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(f.stop)
	return f
}

// reply is a response that has been read. Its status is 0 if there was none.
type reply struct {
	t       *testing.T
	request string
	status  int
	header  http.Header
	body    string
}

// do takes headers as "Name: value". It may be called from any goroutine.
func (f *front) do(method, target, body string, headers ...string) reply {
	r := reply{t: f.t, request: fmt.Sprintf("%s %.100s %q", method, target, headers)}
	request, err := http.NewRequest(method, "http://"+f.server.Addr()+target, strings.NewReader(body))
	if err != nil {
		r.body = err.Error()
		return r
	}
	for _, header := range headers {
		switch name, value, _ := strings.Cut(header, ": "); name {
		case "Host":
			request.Host = value
		case "Transfer-Encoding":
			request.ContentLength = -1
		default:
			request.Header.Add(name, value)
		}
	}
	response, err := f.http.Do(request)
	if err != nil {
		r.body = err.Error()
		return r
	}
	defer response.Body.Close()
	if data, err := io.ReadAll(response.Body); err == nil {
		r.status, r.header, r.body = response.StatusCode, response.Header, string(data)
		f.conforms(request, body, r)
	}
	return r
}

func (f *front) get(target string, headers ...string) reply {
	return f.do(http.MethodGet, target, "", headers...)
}

func (f *front) put(target, body string, headers ...string) reply {
	return f.do(http.MethodPut, target, body, headers...)
}

func (f *front) delete(target string, headers ...string) reply {
	return f.do(http.MethodDelete, target, "", headers...)
}

func (r reply) etag() string { return r.header.Get("ETag") }

func (r reply) is(status int) reply {
	r.t.Helper()
	if r.status != status {
		r.t.Errorf("%s: got %d %.300s, want %d", r.request, r.status, r.body, status)
	}
	return r
}

func (r reply) holds(body string) reply {
	r.t.Helper()
	if r.is(http.StatusOK); r.body != body {
		r.t.Errorf("%s: got %.100q, want %.100q", r.request, r.body, body)
	}
	return r
}

// fails checks for an error whose message has the phrase.
func (r reply) fails(status int, kind api.Kind, phrase string) reply {
	r.t.Helper()
	var got struct{ Kind, Message string }
	err := json.Unmarshal([]byte(r.body), &got)
	if err != nil || r.status != status || got.Kind != string(kind) || !strings.Contains(got.Message, phrase) || r.header.Get("Content-Type") != "application/json" {
		r.t.Errorf("%s: got %d %.300s, want %d %s with %q", r.request, r.status, r.body, status, kind, phrase)
	}
	return r
}

func (f *front) awaitUse(q quota, want int) {
	f.t.Helper()
	testenv.Eventually(f.t, func() error {
		if got := len(q.used); got != want {
			return fmt.Errorf("there are %d %s, want %d", got, q.what, want)
		}
		return nil
	})
}
