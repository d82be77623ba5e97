package link_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// recorder is a session that keeps what it is told.
type recorder struct {
	epochs  chan uint64
	updates chan *chubbyv1.SessionUpdate
}

func newRecorder(updates int) recorder {
	return recorder{make(chan uint64, 10*updates), make(chan *chubbyv1.SessionUpdate, updates)}
}

func (r recorder) Attach(epoch uint64)                              { r.epochs <- epoch }
func (r recorder) Receive(_ uint64, update *chubbyv1.SessionUpdate) { r.updates <- update }

func connect(t *testing.T, config link.Config) *link.Link {
	t.Helper()
	l, err := link.New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return l
}

func master(t *testing.T, l *link.Link) *link.Master {
	t.Helper()
	m, err := l.Master(t.Context(), testenv.Patience)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestOneStreamCarriesMoreSessionsThanFitAMessage(t *testing.T) {
	t.Parallel()
	const sessions = api.MaxRenewals + 1
	network := testrelay.Listen(t)
	network.Blackhole(testrelay.Both) // so that all are posted before any is sent
	l, all := connect(t, link.Config{Addresses: chubbytest.Start(t).Addresses(), Dial: network.Dial}), newRecorder(sessions)
	for i := range sessions {
		l.Add(strconv.Itoa(i), all)
		l.Post(&chubbyv1.Renewal{Session: strconv.Itoa(i)})
	}
	network.Heal()
	// The cell knows none of them, and tells each so.
	told := map[string]bool{}
	for len(told) < sessions {
		told[testenv.Receive(t, all.updates).GetSession()] = true
	}
}

func TestAnAcknowledgementDoesNotSwallowARenewal(t *testing.T) {
	t.Parallel()
	cell, network := chubbytest.Start(t), testrelay.Listen(t)
	created, err := master(t, connect(t, link.Config{Addresses: cell.Addresses()})).CreateSession(t.Context(), &chubbyv1.CreateSessionRequest{})
	if err != nil {
		t.Fatal(err)
	}
	network.Blackhole(testrelay.Both)
	l, session := connect(t, link.Config{Addresses: cell.Addresses(), Dial: network.Dial}), newRecorder(10)
	l.Add(created.GetSession(), session)
	l.Post(&chubbyv1.Renewal{Session: created.GetSession(), Epoch: created.GetEpoch(), SentAt: 1, Extend: true})
	l.Post(&chubbyv1.Renewal{Session: created.GetSession(), Epoch: created.GetEpoch(), SentAt: 2})
	network.Heal()
	if update := testenv.Receive(t, session.updates); update.GetLeaseMs() == 0 || update.GetSentAt() != 2 {
		t.Fatalf("got %v, want a lease from the later time", update)
	}
}

func TestSessionsAreAttachedToEachMasterUntilRemoved(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	l, kept, removed := connect(t, link.Config{Addresses: cell.Addresses()}), newRecorder(10), newRecorder(10)
	first := master(t, l)
	l.Add("kept", kept)
	l.Add("removed", removed)
	l.Remove("removed")
	if epoch := testenv.Receive(t, kept.epochs); epoch != first.Epoch {
		t.Fatalf("attached to epoch %d, want %d", epoch, first.Epoch)
	}
	cell.Restart(0)
	for testenv.Receive(t, kept.epochs) == first.Epoch {
		continue
	}
	l.Close()
	for len(removed.epochs) > 0 {
		if epoch := <-removed.epochs; epoch != first.Epoch {
			t.Fatalf("a removed session was attached to epoch %d", epoch)
		}
	}
}

func TestDroppingAMasterFailsItsCallsAndFindsItAgain(t *testing.T) {
	t.Parallel()
	l := connect(t, link.Config{Addresses: chubbytest.Start(t).Addresses()})
	first := master(t, l)
	first.Drop(errors.New("in doubt"))
	second := master(t, l)
	_, oldErr := first.Status(t.Context(), &chubbyv1.StatusRequest{})
	_, newErr := second.Status(t.Context(), &chubbyv1.StatusRequest{})
	if oldErr == nil || newErr != nil {
		t.Fatalf("the dropped connection gave %v, and the new one %v", oldErr, newErr)
	}
}

func TestWaitingForAMasterEndsWithItsCause(t *testing.T) {
	t.Parallel()
	l := connect(t, link.Config{Addresses: []string{"127.0.0.1:1"}, Dial: func(context.Context, string) (net.Conn, error) {
		return nil, errors.New("the cable is out")
	}})
	testenv.Eventually(t, func() error {
		_, err := l.Master(t.Context(), time.Millisecond)
		if !errors.Is(err, api.ErrUnavailable) || !strings.Contains(err.Error(), "127.0.0.1:1") || !strings.Contains(err.Error(), "the cable is out") {
			return fmt.Errorf("got %w", err)
		}
		return nil
	})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := l.Master(ctx, time.Hour); !errors.Is(err, context.Canceled) || l.Connected() {
		t.Fatalf("with a cancelled context: %v", err)
	}
	l.Close()
	if _, err := l.Master(t.Context(), time.Hour); !errors.Is(err, api.ErrClosed) {
		t.Fatalf("after Close: %v", err)
	}
}
