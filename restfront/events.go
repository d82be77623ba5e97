package restfront

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/link"
)

// heartbeatEvery lets callers and load balancers tell a quiet stream from a dead one.
const heartbeatEvery = 5 * time.Second

// getEvents follows a subtree as server-sent events. An update is one event, so
// a stream that is cut and resumed never splits a commit.
func (s *Server) getEvents(r *request) (response, error) {
	snapshot, snapshotErr := r.flag("snapshot", true)
	contents, contentsErr := r.flag("contents", true)
	if err := cmp.Or(snapshotErr, contentsErr); err != nil {
		return response{}, err
	}
	if err := s.streams.take(); err != nil {
		return response{}, err
	}
	defer s.streams.release()
	stream := &eventStream{server: s, request: r, contents: contents}
	after := cmp.Or(r.header.Get("Last-Event-ID"), r.query.Get("after"))
	if after == "" && !snapshot {
		now, err := s.present(r)
		if err != nil {
			return response{}, err
		}
		after, stream.firstID = now, now
	}
	err := stream.follow(client.Revision(after))
	if !stream.started {
		return response{}, err
	}
	if err != nil {
		_ = stream.send("event: failure\n", errorMessage(err)) // The caller may be what has failed.
	}
	return response{}, nil
}

// present returns the revision at which the cell's history stands. In each partition, a commit of nothing says that.
func (s *Server) present(r *request) (string, error) {
	links, err := s.links(r)
	if err != nil {
		return "", err
	}
	revisions := make([]string, len(links))
	err = eachAtOnce(links, func(index int, _ *link.Link) error {
		now, err := ask(s, r, target{partition: index}.locate, func(ctx context.Context, m *link.Master, _ *chubbyv1.Call) (*chubbyv1.CommitResponse, error) {
			return m.Commit(ctx, &chubbyv1.CommitRequest{})
		})
		revisions[index] = now.GetRevision()
		return err
	})
	return strings.Join(revisions, ","), err
}

type eventStream struct {
	server   *Server
	request  *request
	contents bool
	// firstID, if set, is where the caller resumes if no change comes before the stream is cut.
	firstID string
	// started is set once the status has been sent, which is not before the cell has agreed.
	started bool
}

func (e *eventStream) follow(after client.Revision) error {
	ctx, cancel := context.WithCancel(e.request.ctx)
	updates, connections, ended := make(chan client.Update), make(chan bool), make(chan struct{})
	var failure error
	go func() {
		defer close(ended)
		options := client.FollowOptions{After: after, OnConnection: func(connected bool) { _ = offer(ctx, connections, connected) }}
		failure = e.request.client.Follow(ctx, e.request.path, options, func(update client.Update) error { return offer(ctx, updates, update) })
	}()
	defer func() {
		cancel()
		<-ended
	}()

	beat, outage := time.NewTicker(heartbeatEvery), time.NewTimer(e.server.limits.call)
	defer beat.Stop()
	defer outage.Stop()
	for !e.started || e.request.method != http.MethodHead {
		var err error
		select {
		case update := <-updates:
			err = e.sendUpdate(update)
			if update.More { // A long snapshot is no outage.
				outage.Reset(e.server.limits.call)
			}
		case connected := <-connections:
			if outage.Stop(); !connected {
				outage.Reset(e.server.limits.call)
			}
			err = e.write(fmt.Sprintf("event: connection\ndata: {\"connected\":%t}\n\n", connected))
		case <-beat.C:
			if e.started {
				err = e.write(":\n\n")
			}
		case <-outage.C:
			err = api.Errorf(api.ErrUnavailable, "cell unavailable: no master for %v", e.server.limits.call)
		case <-e.server.stopping.Done():
			err = errStopping
		case <-ended:
			err = failure
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func offer[T any](ctx context.Context, to chan<- T, value T) error {
	select {
	case to <- value:
		return nil
	case <-ctx.Done():
		return errHungUp
	}
}

func (e *eventStream) sendUpdate(update client.Update) error {
	message := &restv1.Update{Snapshot: update.Reset, More: update.More, Skipped: update.Skipped}
	for _, change := range update.Changes {
		node := &restv1.NodeChange{Path: change.Path, Stat: statMessage(change.Stat), Created: change.Created, Written: change.Written, Deleted: change.Deleted}
		if e.contents {
			node.Contents = []byte(change.Contents)
		}
		message.Changes = append(message.Changes, node)
	}
	// No cell has this revision, so a snapshot that is cut short starts again.
	return e.send("id: "+cmp.Or(string(update.Revision), "incomplete")+"\n", message)
}

func (e *eventStream) send(fields string, message proto.Message) error {
	line, err := marshalJSON(message)
	if err != nil {
		return err
	}
	return e.write(fields + "data: " + string(line) + "\n")
}

func (e *eventStream) write(text string) error {
	w := e.request.writer
	if !e.started {
		e.started = true
		w.Header().Set("Content-Type", "text/event-stream")
		w.Header().Set("X-Accel-Buffering", "no") // Or nginx holds events back.
		if e.firstID != "" {
			text = "id: " + e.firstID + "\n\n" + text
		}
	}
	e.server.startTransfer(w)
	if _, err := io.WriteString(w, text); err != nil {
		return errHungUp
	}
	if http.NewResponseController(w).Flush() != nil {
		return errHungUp
	}
	return nil
}
