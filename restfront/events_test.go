package restfront

import (
	"bufio"
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
)

// subscriber reads server-sent events.
type subscriber struct {
	t      *testing.T
	lines  *bufio.Scanner
	lastID string
	close  func() error
}

func (f *front) follow(target string, lastID ...string) *subscriber {
	f.t.Helper()
	request, _ := http.NewRequestWithContext(f.t.Context(), http.MethodGet, "http://"+f.server.Addr()+target, nil)
	request.Header["Last-Event-Id"] = lastID
	response, err := f.http.Do(request) //nolint:bodyclose // The test's context ends it.
	if err != nil {
		f.t.Fatal(err)
	}
	got := reply{t: f.t, request: target, status: response.StatusCode, header: response.Header}
	f.conforms(request, "", got.is(200))
	return &subscriber{t: f.t, lines: bufio.NewScanner(response.Body), close: response.Body.Close}
}

// next returns the data of the next event with this name.
func (s *subscriber) next(want string) string {
	s.t.Helper()
	for name := ""; s.lines.Scan(); {
		switch field, value, _ := strings.Cut(s.lines.Text(), ": "); field {
		case "":
			name = ""
		case "event":
			name = value
		case "id":
			s.lastID = value
		case "data":
			if name == want {
				return value
			}
		}
	}
	s.t.Fatalf("the stream ended before an event %q: %v", want, s.lines.Err())
	return ""
}

// wants compares the next update, written as "+PATH=CONTENTS" or "-PATH" for each change.
func (s *subscriber) wants(want string) {
	s.t.Helper()
	var update struct {
		Snapshot bool
		Changes  []struct {
			Path     string
			Contents []byte
			Deleted  bool
		}
	}
	data := s.next("")
	if err := fits(specification().Components.Schemas["Update"], data); err != nil || json.Unmarshal([]byte(data), &update) != nil {
		s.t.Fatalf("%s: %v", data, err)
	}
	var got []string
	if update.Snapshot {
		got = append(got, "snapshot")
	}
	for _, change := range update.Changes {
		if change.Deleted {
			got = append(got, "-"+change.Path)
		} else {
			got = append(got, "+"+change.Path+"="+string(change.Contents))
		}
	}
	if strings.Join(got, " ") != want {
		s.t.Errorf("the update is %q, want %q", got, want)
	}
}

func TestEventsResumeAtAnyConverter(t *testing.T) {
	t.Parallel()
	a := start(t)
	b := startOn(t, a.cell, defaultLimits)
	const events = "/v1/events/ls/local/kv"
	a.put(files+"/kv/a", "1\n\ndata: x").is(201)
	stream := a.follow(events)
	stream.wants("snapshot +/ls/local/kv= +/ls/local/kv/a=1\n\ndata: x")
	quiet := b.follow(events + "?snapshot=false&contents=false")
	quiet.next("connection")
	beforeAny := quiet.lastID
	b.post("/v1/commit", `{"operations": [{"path": "/ls/local/kv/a", "remove": {}}, {"path": "/ls/local/kv/b", "put": {"contents": "Mg=="}}]}`).is(200)
	stream.wants("-/ls/local/kv/a +/ls/local/kv/b=2")
	quiet.wants("-/ls/local/kv/a +/ls/local/kv/b=")
	b.follow(events + "?after=" + beforeAny).wants("-/ls/local/kv/a +/ls/local/kv/b=2")

	go a.stop()
	if got := stream.next("failure"); !strings.Contains(got, "stopping") {
		t.Errorf("the stream ends with %s", got)
	}
	b.put(files+"/kv/c", "3").is(201)
	stream = b.follow(events+"?after="+beforeAny, stream.lastID)
	stream.wants("+/ls/local/kv/c=3")
	b.cell.Restart(0)
	b.delete(files + "/kv/b").is(204)
	stream.wants("-/ls/local/kv/b")
	b.follow(events, "incomplete").wants("snapshot +/ls/local/kv= +/ls/local/kv/c=3")
}

func TestEventStreamsAreBoundedAndTellOfAnOutage(t *testing.T) {
	t.Parallel()
	small := defaultLimits
	small.streams, small.call = 1, 3*time.Second
	f := startOn(t, chubbytest.Start(t), small)
	const events = "/v1/events/ls/local/kv"
	testenv.Eventually(t, f.server.Ready)
	f.get(events+"?snapshot=no").fails(400, api.ErrInvalid, "true or false")
	f.get("/v1/events/ls/elsewhere").fails(404, api.ErrNotFound, "no cell")
	f.do(http.MethodHead, events, "").is(200)
	f.awaitUse(f.server.streams, 0)
	first := f.follow(events)
	f.get(events).fails(429, api.ErrOverLimit, "event streams")
	_ = first.close()
	f.awaitUse(f.server.streams, 0)

	stream := f.follow(events)
	stream.next("connection")
	f.cell.Stop(0)
	if lost, end := stream.next("connection"), stream.next("failure"); lost != `{"connected":false}` || !strings.Contains(end, `"unavailable"`) {
		t.Errorf("an outage is told as %s and %s", lost, end)
	}
}
