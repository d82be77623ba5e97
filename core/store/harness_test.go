package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testport"
)

func configs(t *testing.T, replicas int) []Config {
	t.Helper()
	all, members := make([]Config, replicas), map[string]string{}
	for i := range all {
		name := fmt.Sprint("r", i+1)
		members[name] = testport.Address(testport.Reserve(t))
		all[i] = Config{
			Dir: filepath.Join(t.TempDir(), name), Cell: "test", Name: name, Members: members,
			PeerListen: members[name], Advertise: testport.Address(testport.Reserve(t)), Logger: slog.New(slog.DiscardHandler),
		}
	}
	return all
}

// member is a store that is closed when the test ends, if not before.
type member struct {
	*Store
	t     *testing.T
	close func()
}

func open(t *testing.T, config Config) *member {
	t.Helper()
	return openAll(t, config)[0]
}

func openAll(t *testing.T, configs ...Config) []*member {
	t.Helper()
	members, errs := make([]*member, len(configs)), make([]error, len(configs))
	var opening sync.WaitGroup
	for i, config := range configs {
		opening.Go(func() {
			s, err := Open(config)
			if errs[i] = err; err == nil {
				members[i] = &member{s, t, sync.OnceFunc(func() { check(t, s.Close()) })}
				t.Cleanup(members[i].close)
			}
		})
	}
	opening.Wait()
	check(t, errors.Join(errs...))
	return members
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// soon retries a call that an election may interrupt.
func soon(t *testing.T, call func(context.Context) error) {
	t.Helper()
	testenv.Eventually(t, func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		return call(ctx)
	})
}

// claim starts a term, and returns it with what it finds stored.
func (m *member) claim() (term *Term, values map[string]string, recent []*record.Record) {
	m.t.Helper()
	soon(m.t, func(ctx context.Context) (err error) {
		if !m.HasLeader() {
			return errors.New("no leader")
		}
		term, err = m.Claim(ctx)
		return err
	})
	stored, recent, err := term.Load(m.t.Context())
	check(m.t, err)
	values = map[string]string{}
	for key, value := range stored {
		values[key] = string(value)
	}
	return term, values, recent
}

func set(key, value string) *record.Record { return &record.Record{Key: key, Value: []byte(value)} }

// unset has a value, as the record of a node's deletion does.
func unset(key string) *record.Record {
	return &record.Record{Key: key, Value: []byte("last"), Deleted: true}
}

func expectValues(t *testing.T, got, want map[string]string) {
	t.Helper()
	if maps.Equal(got, want) {
		return
	}
	for _, keys := range []map[string]string{got, want} {
		for key := range keys {
			g, stored := got[key]
			if w, wanted := want[key]; g != w || stored != wanted {
				t.Fatalf("key %q has %.20q (stored: %v), want %.20q (stored: %v)", key, g, stored, w, wanted)
			}
		}
	}
}

func expectRefusal(t *testing.T, config Config, causes ...string) {
	t.Helper()
	s, err := Open(config)
	if err == nil {
		t.Fatalf("opened, and closed with %v; want a refusal that mentions %q", s.Close(), causes)
	}
	for _, cause := range causes {
		if !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "\n") {
			t.Fatalf("got %q; want one line that mentions %q", err, cause)
		}
	}
}
