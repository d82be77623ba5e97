package restfront

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/chubby/chubby/internal/testenv"
)

func (f *front) post(target, body string, headers ...string) reply {
	return f.do(http.MethodPost, target, body, headers...)
}

// later sends a POST that may wait.
func (f *front) later(target, body string) <-chan reply {
	answered := make(chan reply, 1)
	go func() { answered <- f.post(target, body) }()
	return answered
}

// has checks for a 200 with all of the phrases.
func (r reply) has(phrases ...string) reply {
	r.t.Helper()
	r.is(http.StatusOK)
	for _, phrase := range phrases {
		if !strings.Contains(r.body, phrase) {
			r.t.Errorf("%s: got %.600s, want %s in it", r.request, r.body, phrase)
		}
	}
	return r
}

func (r reply) field(name string) string {
	r.t.Helper()
	var fields map[string]any
	if err := json.Unmarshal([]byte(r.body), &fields); err != nil || fields[name] == nil {
		r.t.Fatalf("%s: got %d %.300s, want the field %s", r.request, r.status, r.body, name)
	}
	return fmt.Sprint(fields[name])
}

// session is a caller's, with a lease that outlasts a test.
type session struct {
	f           *front
	url, cursor string
	headers     []string
}

func (f *front) session(headers ...string) *session {
	f.t.Helper()
	created := f.post("/v1/sessions", `{"leaseMs": "60000"}`, headers...)
	return &session{f, "/v1/sessions/" + created.field("session"), created.field("cursor"), headers}
}

// open returns a handle's URL.
func (s *session) open(fields string) string {
	s.f.t.Helper()
	return s.url + "/handles/" + s.f.post(s.url+"/handles", "{"+fields+"}", s.headers...).field("handle")
}

const lockFile = `"path": "/ls/local/lock", "write": true, "creation": "CREATION_MAY"`

func (s *session) keepAlive(at *front) reply {
	return at.post(s.url+":keepalive", fmt.Sprintf(`{"cursor": %q}`, s.cursor), s.headers...)
}

func eventsIn(r reply) (events []string) {
	var answer struct {
		Events []struct{ Kind, Tag, Child string }
	}
	_ = json.Unmarshal([]byte(r.body), &answer)
	for _, e := range answer.Events {
		events = append(events, strings.TrimSpace(fmt.Sprint(strings.TrimPrefix(e.Kind, "EVENT_KIND_"), " ", e.Tag, " ", e.Child)))
	}
	return events
}

// hears polls a converter until it has as many events as it wants, and compares them.
func (s *session) hears(at *front, want ...string) {
	at.t.Helper()
	var got []string
	testenv.Eventually(at.t, func() error {
		answer := s.keepAlive(at)
		if s.cursor, got = answer.field("cursor"), append(got, eventsIn(answer)...); len(got) < len(want) {
			return fmt.Errorf("the events are %q, want %q", got, want)
		}
		return nil
	})
	if !slices.Equal(got, want) {
		at.t.Errorf("the events are %q, want %q", got, want)
	}
}

// awaitLock waits until the lock on lockFile has so many holders and waiters.
func (f *front) awaitLock(holders, waiters int) {
	f.t.Helper()
	testenv.Eventually(f.t, func() error {
		var page struct {
			Locks []struct{ HolderCount, WaiterCount int }
		}
		got := f.get("/v1/locks/ls/local/lock")
		if err := json.Unmarshal([]byte(got.body), &page); err != nil || got.status != http.StatusOK {
			return fmt.Errorf("got %d %s", got.status, got.body)
		}
		if page.Locks = append(page.Locks, struct{ HolderCount, WaiterCount int }{}); page.Locks[0].HolderCount != holders || page.Locks[0].WaiterCount != waiters {
			return fmt.Errorf("got %s, want %d holders and %d waiters", got.body, holders, waiters)
		}
		return nil
	})
}
