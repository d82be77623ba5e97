package namefront

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
)

type (
	watchClient = grpc.ServerStreamingClient[chubbyv1.NamesWatchResponse]
	cacheClient = grpc.BidiStreamingClient[chubbyv1.NamesLookupRequest, chubbyv1.NamesCacheResponse]
)

// patient keeps a test from reading heartbeats for ever.
func (f *front) patient() context.Context {
	ctx, cancel := context.WithTimeout(f.t.Context(), testenv.Patience)
	f.t.Cleanup(cancel)
	return ctx
}

func (f *front) watch(name string) watchClient {
	stream, err := f.Watch(f.patient(), &chubbyv1.NamesWatchRequest{Name: name})
	check(f.t, err)
	return stream
}

func (f *front) cache() cacheClient {
	stream, err := f.Cache(f.patient())
	check(f.t, err)
	return stream
}

// expectUpdate checks the next message that is not a heartbeat.
func expectUpdate(t *testing.T, watch watchClient, want string) {
	t.Helper()
	var words []string
	for len(words) == 0 {
		update, err := watch.Recv()
		check(t, err)
		words = hosts(update.GetRecords())
		for _, name := range update.GetRemoved() {
			words = append(words, "-"+name)
		}
		if update.GetExists() && (len(words) > 0 || update.GetSnapshot()) {
			words = slices.Insert(words, 0, "exists")
		}
		if update.GetSnapshot() {
			words = slices.Insert(words, 0, "snapshot")
		}
	}
	if got := strings.Join(words, " "); got != want {
		t.Fatalf("the update is %q; want %q", got, want)
	}
}

// expectNews checks the next message that is not a heartbeat, after asking for any names given.
func expectNews(t *testing.T, cache cacheClient, want string, ask ...string) {
	t.Helper()
	if len(ask) > 0 {
		check(t, cache.Send(&chubbyv1.NamesLookupRequest{Names: ask}))
	}
	var got string
	for got == "" {
		response, err := cache.Recv()
		check(t, err)
		switch got = strings.Join(response.GetChanged(), " "); {
		case response.GetAnswer() != nil:
			got += "answer"
		case response.GetFlush():
			got += "flush"
		}
	}
	if got != want {
		t.Fatalf("the news is %q; want %q", got, want)
	}
}

func TestStreamsSendOnlyWhatChanged(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	fill(t, c, "web", 3, "a")
	limits := defaultLimits
	limits.backlog = 3
	f := start(t, c, limits)
	service, instance, absent, cache := f.watch("WEB"), f.watch("1.web"), f.watch("9.web"), f.cache()
	expectUpdate(t, service, "snapshot exists 0.web=a 1.web=a 2.web=a")
	expectUpdate(t, instance, "snapshot exists 1.web=a")
	expectUpdate(t, absent, "snapshot")
	expectNews(t, cache, "answer", "2.web")

	fill(t, c, "other", 1, "a")
	fill(t, c, "web", 3, " a\n")
	fill(t, c, "web", 2, "b")
	expectUpdate(t, service, "exists 0.web=b 1.web=b")
	expectUpdate(t, instance, "exists 1.web=b")
	expectNews(t, cache, "0.web 1.web")

	fill(t, c, "web", 2, "")
	expectUpdate(t, service, "exists -0.web -1.web")
	expectUpdate(t, instance, "-1.web")
	expectNews(t, cache, "0.web 1.web")

	// Past its backlog a stream starts afresh, and then goes on.
	fill(t, c, "web", 4, "c")
	expectUpdate(t, service, "snapshot exists 0.web=c 1.web=c 2.web=c 3.web=c")
	expectNews(t, cache, "flush")
	expectNews(t, cache, "answer", "web")
	fill(t, c, "web", 1, "d")
	expectUpdate(t, service, "exists 0.web=d")
	expectNews(t, cache, "0.web")

	if _, err := f.watch("a..b").Recv(); kindOf(err) != api.ErrInvalid {
		t.Errorf("watching an invalid name: %v", err)
	}
	f.stop()
	var err error
	for err == nil {
		_, err = service.Recv()
	}
	if kindOf(err) != api.ErrUnavailable {
		t.Errorf("at shutdown: %v", err)
	}
}

func TestStreamsAndTopicsAreBounded(t *testing.T) {
	t.Parallel()
	limits := defaultLimits
	limits.streams, limits.streamTopics, limits.topics = 2, 3, 4
	f := start(t, chubbytest.Start(t).Client(t), limits)
	first, second := f.cache(), f.cache()
	expectNews(t, first, "answer", "0.a", "1.a", "0.b", "0.c", "2.a")
	expectNews(t, second, "answer", "0.a")
	expectNews(t, second, "answer", "0.b")
	expectNews(t, second, "flush") // The server's limit.
	expectNews(t, first, "answer", "0.d")
	expectNews(t, first, "flush") // The stream's.
	expectNews(t, first, "answer", "0.d")
	if _, err := f.watch("a").Recv(); kindOf(err) != api.ErrOverLimit {
		t.Errorf("a third stream: %v", err)
	}

	check(t, first.CloseSend())
	f.conn.Close()
	testenv.Eventually(t, func() error {
		h := f.table.hub
		h.mu.Lock()
		defer h.mu.Unlock()
		if len(h.streams)+len(h.byTopic)+h.topics > 0 {
			return fmt.Errorf("%d streams and %d topics are left", len(h.streams), h.topics)
		}
		return nil
	})
}

func TestAWatcherThatDoesNotReadHoldsNobodyUp(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	f := start(t, c, defaultLimits)
	stuck := f.watch("web")
	expectUpdate(t, stuck, "snapshot")
	const rounds, files = 6, 25 // Far more bytes than gRPC will buffer.
	for i := range rounds {
		fill(t, c, "web", files, fmt.Sprintf(`{"host":"h%d","meta":{"k":"%030000d"}}`, i, 0))
		f.await("0.web", fmt.Sprint("0.web=h", i))
	}
	updates, current := 0, 0
	for current < files {
		page, err := stuck.Recv()
		check(t, err)
		for _, r := range page.GetRecords() {
			if r.GetHost() == fmt.Sprint("h", rounds-1) {
				current++
			}
		}
		if len(page.GetRecords()) > 9 {
			t.Fatalf("a message has %d large records", len(page.GetRecords()))
		}
		if len(page.GetRecords()) > 0 && !page.GetMore() {
			updates++
		}
	}
	if updates >= rounds {
		t.Errorf("all %d updates were queued", updates)
	}
}
