package fault

import (
	"errors"
	"path"
	"sync"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/history"
	"github.com/chubby/chubby/internal/testenv"
)

// subscriber keeps the events of a handle on the ledger, which it has behind the proxies and no master knows of.
type subscriber struct {
	mu     sync.Mutex
	events []client.Event
}

func (r *run) subscribe(node string) *subscriber {
	s := &subscriber{}
	_, err := r.clientAt(r.parents(), node, client.Config{}).Open(patient(r.t), ledger, client.OpenOptions{
		Events: client.ChildAdded | client.HandleInvalid, OnEvent: func(event client.Event) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.events = append(s.events, event)
		},
	})
	check(r.t, err)
	return s
}

// verify fails the test unless the subscriber has been told of each of the ledger's files in a follower's log, once and in order.
// Among partitions, a take-over may tell it to list the directory again in place of some.
func (s *subscriber) verify(r *run, log history.Log) {
	r.t.Helper()
	var made []string
	for _, change := range log {
		if path.Dir(change.Path) == ledger {
			made = append(made, path.Base(change.Path))
		}
	}
	testenv.Eventually(r.t, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		untold, excused := made, false
		for _, event := range s.events {
			if event.Kind == client.ChildAdded && event.Child == "" && len(r.partitions) > 1 {
				excused = true
				continue
			}
			for excused && len(untold) > 0 && untold[0] != event.Child {
				untold = untold[1:]
			}
			if len(untold) == 0 || untold[0] != event.Child {
				r.t.Fatalf("the subscriber got %v, when %q was next", event, untold[:min(1, len(untold))])
			}
			untold, excused = untold[1:], false
		}
		if len(untold) > 0 && !excused {
			return errors.New("the subscriber has not been told of " + untold[0])
		}
		return nil
	})
}
