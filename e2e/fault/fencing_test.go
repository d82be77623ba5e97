package fault

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

const counterLock = "/ls/local/counter"

// TestFencing pauses holders between their read of an outside counter and their
// write, until their lock has gone to another. The second pause spans a fail-over.
func TestFencing(t *testing.T) {
	t.Parallel()
	const pauses = 2
	play := func(t *testing.T, fenced bool) counts {
		c := startCell(t)
		outside := &outsideCounter{caught: make(chan caughtRead)}
		if fenced {
			outside.guard = c.client("counter", client.Config{}).Guard(counterLock)
		}
		server := httptest.NewServer(outside)
		t.Cleanup(server.Close)
		holders := map[string]*rig.Process{}
		for _, name := range []string{"a", "b"} {
			holders[name] = startChild(t, child{Holder: &holder{Access: c.access(name), Counter: server.URL}})
		}
		for i := range pauses {
			read := testenv.Receive(t, outside.catch(t.Context()))
			holders[read.holder].Pause()
			before := outside.counts()
			if i == 1 {
				c.failOver(killMaster)
			}
			outside.await(t, "another holder's update", func(now counts) bool { return now.accepted > before.accepted+1 })
			close(read.answer)
			holders[read.holder].Resume()
			outside.await(t, "the paused holder's write", func(now counts) bool { return now.late > before.late })
		}
		result := outside.counts()
		t.Logf("%+v", result)
		return result
	}
	t.Run("without sequencers updates are lost", func(t *testing.T) {
		t.Parallel()
		if got := play(t, false); got.accepted-got.value < pauses {
			t.Errorf("%d updates were accepted and the counter is %d, so the pauses did no harm", got.accepted, got.value)
		}
	})
	t.Run("with sequencers none is", func(t *testing.T) {
		t.Parallel()
		if got := play(t, true); got.accepted != got.value || got.refused < pauses {
			t.Errorf("%d updates were accepted and %d refused, and the counter is %d", got.accepted, got.refused, got.value)
		}
	})
}

// holder is a process that adds to the counter under the lock, for ever.
type holder struct {
	Access  access
	Counter string
}

func (h *holder) run() error {
	connection, err := h.Access.connect(client.Config{Lease: api.MinLease})
	for err == nil {
		err = unexcused(h.increment(connection))
		time.Sleep(10 * time.Millisecond)
	}
	return err
}

func (h *holder) increment(connection *client.Client) error {
	ctx := context.Background()
	handle, err := connection.Open(ctx, counterLock, client.OpenOptions{Write: true, Create: client.MayCreate, LockDelay: client.NoLockDelay})
	if err != nil {
		return err
	}
	defer handle.Close(ctx)
	sequencer, err := handle.Acquire(ctx, client.LockOptions{})
	if err != nil {
		return err
	}
	text, err := h.ask(http.MethodGet, sequencer, "")
	if err != nil {
		return err
	}
	// To look at the lease here would only narrow the window for a pause.
	value, err := strconv.Atoi(text)
	if err == nil {
		_, err = h.ask(http.MethodPut, sequencer, strconv.Itoa(value+1))
	}
	return err
}

func (h *holder) ask(method string, sequencer api.Sequencer, body string) (string, error) {
	request, err := http.NewRequest(method, h.Counter+"/"+h.Access.Node, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	request.Header.Set("Chubby-Sequencer", string(sequencer))
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return "", api.Errorf(api.ErrUnavailable, "%s", answer)
	}
	return string(answer), err
}

type counts struct {
	value, accepted, refused int
	// late counts the writes of holders that were caught, whatever became of them.
	late int
}

// caughtRead is a read that has been done, and is answered when answer is closed.
type caughtRead struct {
	holder string
	answer chan struct{}
}

// outsideCounter is a resource server. With a guard it checks sequencers.
type outsideCounter struct {
	guard  *client.Guard
	caught chan caughtRead

	mu sync.Mutex
	// trap is set while the next read is to be caught, and victim is whose was.
	trap   context.Context
	victim string
	state  counts
}

// catch holds back the answer to the next read, at most until ctx ends.
func (o *outsideCounter) catch(ctx context.Context) <-chan caughtRead {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.trap = ctx
	return o.caught
}

func (o *outsideCounter) counts() counts {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.state
}

func (o *outsideCounter) await(t *testing.T, what string, done func(counts) bool) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if now := o.counts(); !done(now) {
			return fmt.Errorf("%s has not come: %+v", what, now)
		}
		return nil
	})
}

func (o *outsideCounter) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name := strings.TrimPrefix(r.URL.Path, "/")
	var value int
	var trap context.Context
	work := func() error {
		o.mu.Lock()
		defer o.mu.Unlock()
		if r.Method == http.MethodPut {
			o.state.accepted++
			_, err := fmt.Fscan(r.Body, &o.state.value)
			return err
		}
		if value, trap, o.trap = o.state.value, o.trap, nil; trap != nil {
			o.victim = name
		}
		return nil
	}
	var err error
	if o.guard == nil {
		err = work()
	} else {
		err = o.guard.Write(r.Context(), api.Sequencer(r.Header.Get("Chubby-Sequencer")), work)
	}
	if r.Method == http.MethodPut {
		o.noteWrite(name, err)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	if trap != nil {
		o.holdBack(trap, name)
	}
	fmt.Fprint(w, value)
}

func (o *outsideCounter) noteWrite(name string, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if errors.Is(err, api.ErrStaleSequencer) {
		o.state.refused++
	}
	if name == o.victim {
		o.state.late++
		o.victim = ""
	}
}

func (o *outsideCounter) holdBack(ctx context.Context, name string) {
	read := caughtRead{name, make(chan struct{})}
	select {
	case o.caught <- read:
	case <-ctx.Done():
	}
	select {
	case <-read.answer:
	case <-ctx.Done():
	}
}
