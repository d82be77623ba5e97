package namefront

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/namefront/internal/index"
)

// heartbeat is how often a stream shows that the server is alive.
const heartbeat = time.Second

// service implements chubby.v1.Names. Its errors are those of package api,
// which has the table from kinds to gRPC's codes.
type service struct {
	chubbyv1.UnimplementedNamesServer
	table    *table
	lookups  *atomic.Uint64
	stopping <-chan struct{}
}

func errStopping() error {
	return api.Errorf(api.ErrUnavailable, "this name server is shutting down")
}

func (s *service) Lookup(_ context.Context, request *chubbyv1.NamesLookupRequest) (*chubbyv1.NamesLookupResponse, error) {
	return s.lookup(request, nil)
}

// lookup answers a request, and has cacher, unless that is nil, told when the answer changes.
func (s *service) lookup(request *chubbyv1.NamesLookupRequest, cacher *subscriber) (response *chubbyv1.NamesLookupResponse, err error) {
	if n := len(request.GetNames()); n > naming.MaxLookupNames {
		return nil, api.Errorf(api.ErrTooLarge, "%d names are over the limit of %d in one call", n, naming.MaxLookupNames)
	}
	err = s.table.read(func(names view) {
		response = names.Lookup(request)
		response.Stale = names.stale
		if cacher != nil {
			s.table.hub.subscribe(cacher, topics(names, response)...)
		}
	})
	s.lookups.Add(uint64(len(response.GetResults())))
	return response, err
}

// topics returns what a cacher of the response must hear of. A name's parent
// covers the name and its siblings, so a whole service costs one topic.
func topics(names view, response *chubbyv1.NamesLookupResponse) []string {
	var topics []string
	for _, result := range response.GetResults() {
		name := result.GetName()
		if name == "" {
			continue
		}
		if parent := index.Parent(name); len(topics) == 0 || topics[len(topics)-1] != parent {
			topics = append(topics, parent)
		}
		if names.IsDirectory(name) {
			topics = append(topics, name)
		}
	}
	return topics
}

// Cache sends answers and news from one goroutine. News of a change that
// follows an answer therefore follows it on the stream too.
func (s *service) Cache(stream grpc.BidiStreamingServer[chubbyv1.NamesLookupRequest, chubbyv1.NamesCacheResponse]) error {
	cacher, err := s.table.hub.join()
	if err != nil {
		return err
	}
	defer s.table.hub.leave(cacher)
	requests, ended := make(chan *chubbyv1.NamesLookupRequest), make(chan error, 1)
	go func() { ended <- receive(stream, requests) }() // Returning cancels the stream, which ends this.
	beat := time.NewTicker(heartbeat)
	defer beat.Stop()
	for response, err := s.news(cacher); ; {
		if err == nil {
			err = stream.Send(response)
		}
		if err != nil {
			return err
		}
		select {
		case request := <-requests:
			response = &chubbyv1.NamesCacheResponse{}
			response.Answer, err = s.lookup(request, cacher)
			response.Stale = response.GetAnswer().GetStale()
		case <-cacher.wake:
			response, err = s.news(cacher)
		case <-beat.C:
			response, err = s.news(cacher)
		case <-s.stopping:
			return errStopping()
		case err := <-ended:
			return err
		}
	}
}

func receive(stream grpc.BidiStreamingServer[chubbyv1.NamesLookupRequest, chubbyv1.NamesCacheResponse], requests chan<- *chubbyv1.NamesLookupRequest) error {
	for {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		select {
		case requests <- request:
		case <-stream.Context().Done():
			return stream.Context().Err()
		}
	}
}

func (s *service) news(cacher *subscriber) (*chubbyv1.NamesCacheResponse, error) {
	response := &chubbyv1.NamesCacheResponse{}
	return response, s.table.read(func(names view) {
		response.Changed, response.Flush = s.table.hub.take(cacher)
		response.Stale = names.stale
	})
}
