package client_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// listener follows file, and waits in apply until each value has been taken.
type listener struct {
	f      *fixture
	values chan string
	stop   func() error
}

// listen returns after the snapshot.
func (f *fixture) listen(c *client.Client, options client.FollowOptions, now string) listener {
	f.Helper()
	values := make(chan string)
	l := listener{f, values, f.running(func(ctx context.Context) error {
		return c.Follow(ctx, file, options, func(update client.Update) error {
			for _, change := range update.Changes {
				select {
				case values <- change.Contents:
				case <-ctx.Done():
				}
			}
			return nil
		})
	})}
	l.hears(now)
	return l
}

func (l listener) hears(values ...string) {
	l.f.Helper()
	for _, want := range values {
		equal(l.f, "the next value", testenv.Receive(l.f, l.values), want)
	}
}

func (f *fixture) awaitRiders(c *client.Client, want int) {
	f.Helper()
	testenv.Eventually(f, func() error {
		if got := c.Riders(); got != want {
			return fmt.Errorf("%d followers share a stream, want %d", got, want)
		}
		return nil
	})
}

func TestFollowersOfOnePathShareAStreamAndMissNothing(t *testing.T) {
	f := start(t)
	c := f.cell.Client(t)
	f.write(file, "0")
	early := f.listen(c, client.FollowOptions{}, "0")
	f.write(file, "1")
	// The stream of this one is shared first, as the other is still in apply.
	owner, timely := f.listen(c, client.FollowOptions{}, "1"), f.listen(c, client.FollowOptions{Timely: true}, "1")
	f.awaitRiders(c, 1)
	early.hears("1")
	slow := f.listen(c, client.FollowOptions{}, "1")
	f.awaitRiders(c, 3)

	refused(t, owner.stop(), api.ErrCanceled, "has ended")
	for _, value := range []string{"2", "3"} {
		f.write(file, value)
		early.hears(value)
		timely.hears(value)
	}
	equal(t, "the followers on the shared stream", c.Riders(), 2)

	f.cell.Restart(0)
	f.write(file, "4")
	early.hears("4")
	slow.hears("2", "3", "4")
	f.awaitRiders(c, 2)
	c.Close()
	f.awaitRiders(c, 0)
}

func TestAFollowerFarBehindASharedStreamGoesOnAlone(t *testing.T) {
	f := startAlone(t)
	c := f.cell.Client(t)
	f.write(file, "0")
	quick, slow := f.listen(c, client.FollowOptions{}, "0"), f.listen(c, client.FollowOptions{}, "0")
	f.awaitRiders(c, 2)
	var written []string
	for c.Riders() == 2 && len(written) < 2*(32<<20)/api.MaxFileSize {
		value := fmt.Sprintf("%4d%s", len(written), strings.Repeat("x", api.MaxFileSize-4))
		f.write(file, value)
		quick.hears(value)
		written = append(written, value)
	}
	f.awaitRiders(c, 1)
	slow.hears(written...)
	f.awaitRiders(c, 2)
}
