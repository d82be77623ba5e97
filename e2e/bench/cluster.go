package main

import (
	"context"
	"fmt"
)

// replicas is the size of each cluster that is compared with another.
const replicas = 3

// cluster is Chubby, etcd or ZooKeeper, with default settings. All put a write on a majority's disks before they answer.
type cluster interface {
	fmt.Stringer
	members() []*process
	// leader starts any member that is not running, and waits until all are ready.
	leader(context.Context) (*process, error)
	// connect returns a new client, with no cache, that talks to the leader.
	connect(context.Context) (conn, error)
}

// conn is a client of a cluster. Keys are single path components.
type conn interface {
	put(ctx context.Context, key, value string) error
	// get never returns a stale value.
	get(ctx context.Context, key string) (string, error)
	// mutex uses the system's own lock, or its usual recipe.
	mutex(ctx context.Context, key string) (mutex, error)
	close()
}

type mutex struct{ lock, unlock func(context.Context) error }

// watcher is a conn that can watch.
type watcher interface {
	conn
	// watch returns once the watch is in place. Until ctx ends, told is then given each new value.
	watch(ctx context.Context, key string, told func(value string)) error
}

// connectMany returns n clients, and a function that closes them.
func connectMany(ctx context.Context, c cluster, n int) (conns []conn, closeAll func(), err error) {
	closeAll = func() {
		for _, each := range conns {
			each.close()
		}
	}
	for range n {
		next, err := c.connect(ctx)
		if err != nil {
			closeAll()
			return nil, nil, err
		}
		conns = append(conns, next)
	}
	return conns, closeAll, nil
}

func startAll(processes []*process) error {
	for _, p := range processes {
		if err := p.start(); err != nil {
			return err
		}
	}
	return nil
}
