package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// cell is Chubby's replicas.
type cell struct {
	processes []*process
	addresses []string
}

// startCell returns once the cell is ready. prefix is as for startChubbyd.
func (l *lab) startCell(ctx context.Context, prefix []string, size int) (*cell, error) {
	var peerPorts, members []string
	for i := range size {
		peerPorts = append(peerPorts, l.port())
		members = append(members, fmt.Sprintf("r%d=%s:%s", i, host, peerPorts[i]))
	}
	c := &cell{}
	for i := range size {
		port := l.port()
		p, err := l.startChubbyd(prefix, "replica", "--name", fmt.Sprint("r", i), "--data", l.path("replica"+port),
			"--members", strings.Join(members, ","), "--port", port, "--peer-port", peerPorts[i])
		if err != nil {
			return nil, err
		}
		c.processes, c.addresses = append(c.processes, p), append(c.addresses, host+":"+port)
	}
	_, err := c.leader(ctx)
	return c, err
}

func (c *cell) String() string      { return "Chubby" }
func (c *cell) members() []*process { return c.processes }

func (c *cell) leader(ctx context.Context) (*process, error) {
	if err := startAll(c.processes); err != nil {
		return nil, err
	}
	for _, p := range c.processes {
		if err := p.awaitReady(ctx); err != nil {
			return nil, err
		}
	}
	return c.master(ctx)
}

// master waits for a master among the replicas that are running.
func (c *cell) master(ctx context.Context) (*process, error) {
	asker, err := c.client(client.NoCache)
	if err != nil {
		return nil, err
	}
	defer asker.Close()
	status, err := asker.Status(ctx)
	for i, p := range c.processes {
		if status.GetMaster() == fmt.Sprint("r", i) {
			return p, nil
		}
	}
	return nil, errors.Join(errors.New("the cell has no master"), err)
}

func (c *cell) client(cacheBytes int) (*client.Client, error) {
	return client.New(client.Config{Addresses: c.addresses, CacheBytes: cacheBytes})
}

func (c *cell) connect(context.Context) (conn, error) {
	library, err := c.client(client.NoCache)
	return chubbyConn{library}, err
}

type chubbyConn struct{ *client.Client }

func pathOf(key string) string { return api.Root + "/" + key }

func (c chubbyConn) close() { c.Close() }

func (c chubbyConn) put(ctx context.Context, key, value string) error {
	_, err := c.WriteFile(ctx, pathOf(key), []byte(value))
	return err
}

func (c chubbyConn) get(ctx context.Context, key string) (string, error) {
	file, err := c.ReadFile(ctx, pathOf(key))
	return file.Contents, err
}

func (c chubbyConn) mutex(ctx context.Context, key string) (mutex, error) {
	h, err := c.Open(ctx, pathOf(key), client.OpenOptions{Write: true, Create: client.MayCreate})
	return mutex{unlock: h.Release, lock: func(ctx context.Context) error {
		_, err := h.Acquire(ctx, client.LockOptions{})
		return err
	}}, err
}

func (c chubbyConn) watch(ctx context.Context, key string, told func(string)) error {
	placed := make(chan error, 2)
	go func() {
		first := true
		placed <- c.Follow(ctx, pathOf(key), client.FollowOptions{}, func(update client.Update) error {
			if first {
				first = false
				placed <- nil
				return nil
			}
			for _, change := range update.Changes {
				told(change.Contents)
			}
			return nil
		})
	}()
	return <-placed
}

// eventCell is a cell whose clients watch as the paper's do: an event on a handle, and then a read through the cache.
type eventCell struct{ *cell }

func (c eventCell) connect(context.Context) (conn, error) {
	library, err := c.client(0)
	return eventConn{chubbyConn{library}}, err
}

type eventConn struct{ chubbyConn }

func (c eventConn) watch(ctx context.Context, key string, told func(string)) error {
	_, err := c.Open(ctx, pathOf(key), client.OpenOptions{Events: client.ContentsModified, OnEvent: func(client.Event) {
		if value, err := c.get(ctx, key); err == nil {
			told(value)
		}
	}})
	return err
}
