package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"
	"unicode"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/hostport"
)

const (
	connectedPoll = 50 * time.Millisecond
	// outageSlack lets the library give up first where it can, since its error names the cause.
	outageSlack = 250 * time.Millisecond
)

// connect returns a client that caches nothing, so that no writer ever waits for this process.
func (a *app) connect(config client.Config) (*client.Client, error) {
	if config.Addresses = hostport.Split(a.cell); len(config.Addresses) == 0 {
		return nil, usagef("--cell names no address")
	}
	config.CacheBytes = client.NoCache
	// The variable is not the flag's default, which help would print.
	config.Token = strings.TrimSpace(cmp.Or(a.token, os.Getenv("CHUBBY_TOKEN")))
	var err error
	if config.Cells, err = parseCells(a.otherCells); err != nil {
		return nil, err
	}
	if config.TLS, err = a.tls.load(); err != nil {
		return nil, err
	}
	return client.New(config)
}

// parseCells reads the values of --cells.
func parseCells(given []string) (map[string][]string, error) {
	cells := map[string][]string{}
	for _, text := range given {
		name, addresses, ok := strings.Cut(text, "=")
		if _, twice := cells[name]; !ok || twice || strings.ContainsFunc(text, unicode.IsSpace) {
			return nil, usagef("--cells takes NAME=ADDR[,ADDR...], without spaces and once for each cell, and not %.100q", text)
		}
		cells[name] = hostport.Split(addresses)
	}
	return cells, nil
}

// commandEnvironment lets a command reach the same cell as the same user.
func (a *app) commandEnvironment() []string {
	env := append(append(os.Environ(), a.tls.environment()...), "CHUBBY_CELL="+a.cell)
	if len(a.otherCells) > 0 {
		env = append(env, "CHUBBY_CELLS="+strings.Join(a.otherCells, " "))
	}
	if a.token != "" {
		env = append(env, "CHUBBY_TOKEN="+a.token)
	}
	return env
}

// withCell runs the work of a one-shot command. Its context ends on a signal,
// or once the cell has been unavailable for --wait in all. Time with a master
// does not count: a large job takes long, and a write may have to wait for the
// lease of a dead client that had the file cached.
func (a *app) withCell(ctx context.Context, work func(context.Context, *client.Client) error) error {
	c, err := a.connect(client.Config{Grace: a.wait})
	if err != nil {
		return err
	}
	defer c.Close()
	return interruptible(ctx, func(ctx context.Context) error {
		ctx, stop := a.boundOutages(ctx, c)
		defer stop()
		return work(ctx, c)
	})
}

// boundOutages returns a context that ends once c has lacked a master for --wait in all.
func (a *app) boundOutages(ctx context.Context, c *client.Client) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		ticker := time.NewTicker(connectedPoll)
		defer ticker.Stop()
		for outage := time.Duration(0); outage-outageSlack < a.wait; {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			}
			if !c.Connected() {
				outage += connectedPoll
			}
		}
		cancel(api.Errorf(api.ErrUnavailable, "cell unavailable: no master at %s for %v", a.cell, a.wait))
	})
	return ctx, func() {
		cancel(nil)
		watcher.Wait()
	}
}

// interruptible runs work with a context that SIGINT and SIGTERM end, so that
// the caller can still close its session.
func interruptible(ctx context.Context, work func(context.Context) error) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	return untilSignal(ctx, signals, work)
}

// untilSignal runs work with a context that the first of signals ends. That
// signal then decides the result, unless a change was left in doubt.
func untilSignal(ctx context.Context, signals <-chan os.Signal, work func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	var received os.Signal
	var watcher sync.WaitGroup
	watcher.Go(func() {
		select {
		case received = <-signals:
			cancel()
		case <-ctx.Done():
		}
	})
	err := work(ctx)
	cancel()
	watcher.Wait()
	if received != nil && !errors.Is(err, api.ErrOutcomeUnknown) {
		return signalStatus(received)
	}
	return err
}

// firstContact is where a command that outlasts outages gives up on a cell that
// it has never reached, as with a mistyped address. It returns the metadata of
// path, or nil if there is no such node or the caller may not read it.
func (a *app) firstContact(ctx context.Context, c *client.Client, path string) (*client.Stat, error) {
	ctx, cancel := context.WithTimeout(ctx, a.wait)
	defer cancel()
	stat, err := c.Stat(ctx, path)
	if errors.Is(err, api.ErrPermission) {
		return nil, nil // Locking needs only the right to write, which Open checks.
	}
	if err != nil {
		return nil, unlessGone(err)
	}
	return &stat, nil
}
