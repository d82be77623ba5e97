package repair

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

const counter = api.Root + "/counter"

// startLoad has a program hold a lock and count under it, while another reads
// the count through its cache. Both are given only the first replica's address.
// finish requires that no call has failed, and no write been lost, repeated or missed.
func (s *site) startLoad() (finish func()) {
	t := s.t
	config := client.Config{Addresses: s.Addresses()[:1]}
	writer, reader := s.client(config), s.client(config)
	handle := must(writer.Open(patient(t), api.Root+"/primary", client.OpenOptions{Write: true, Create: client.MustCreate, Ephemeral: true}))
	sequencer := must(handle.Acquire(patient(t), client.LockOptions{}))
	generation := must(writer.WriteFile(patient(t), counter, []byte("0"))).ContentGeneration
	var count atomic.Int64
	step := func() error {
		next := strconv.FormatInt(count.Load()+1, 10)
		if _, err := writer.Commit(t.Context(), client.Transaction{
			If: []client.Condition{{Path: counter, ContentGeneration: generation}}, Sequencers: []api.Sequencer{sequencer},
			Do: []client.Operation{{Path: counter, Contents: []byte(next)}},
		}); err != nil {
			return fmt.Errorf("writing %s: %w", next, err)
		}
		generation++
		if file, err := reader.ReadFile(t.Context(), counter); err != nil || file.Contents != next {
			return fmt.Errorf("after %s was written, a read gave %q, %w", next, file.Contents, err)
		}
		count.Add(1)
		return nil
	}
	check(t, step())
	running, stop := context.WithCancel(t.Context())
	failure := make(chan error, 1)
	go func() {
		var err error
		for err == nil && running.Err() == nil {
			err = step()
			time.Sleep(20 * time.Millisecond)
		}
		failure <- err
	}()
	return func() {
		t.Helper()
		stop()
		check(t, testenv.Receive(t, failure))
		check(t, step())
		check(t, handle.Held().Err())
		t.Logf("%d writes", count.Load())
	}
}
