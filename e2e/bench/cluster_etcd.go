package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.uber.org/zap"
)

// etcdBinary is what go build calls it.
const etcdBinary = "server"

// etcd is etcd's own main program, at the version that Chubby embeds, with no flag but its addresses.
type etcd struct {
	processes []*process
	endpoints []string
	// leading is the endpoint of the last leader that was found.
	leading string
}

func (l *lab) startEtcd(ctx context.Context, prefix []string, size int) (*etcd, error) {
	e := &etcd{}
	var peers, members []string
	for i := range size {
		e.endpoints, peers = append(e.endpoints, "http://"+host+":"+l.port()), append(peers, "http://"+host+":"+l.port())
		members = append(members, fmt.Sprintf("e%d=%s", i, peers[i]))
	}
	for i := range size {
		name := fmt.Sprint("e", i)
		p, err := l.start("etcd", slices.Concat(prefix, []string{
			l.tool(etcdBinary), "--name", name, "--data-dir", l.path(name), "--initial-cluster", strings.Join(members, ","),
			"--listen-client-urls", e.endpoints[i], "--advertise-client-urls", e.endpoints[i],
			"--listen-peer-urls", peers[i], "--initial-advertise-peer-urls", peers[i],
		})...)
		if err != nil {
			return nil, err
		}
		e.processes = append(e.processes, p)
	}
	_, err := e.leader(ctx)
	return e, err
}

func (e *etcd) String() string      { return "etcd" }
func (e *etcd) members() []*process { return e.processes }

func (e *etcd) leader(ctx context.Context) (leader *process, err error) {
	if err := startAll(e.processes); err != nil {
		return nil, err
	}
	err = e.processes[0].await(ctx, func() (err error) {
		leader, err = e.findLeader(ctx)
		return err
	})
	return leader, err
}

func (e *etcd) findLeader(ctx context.Context) (leader *process, err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	for i, endpoint := range e.endpoints {
		c, err := dialEtcd(endpoint)
		if err != nil {
			return nil, err
		}
		status, err := c.Status(ctx, endpoint)
		if c.close(); err != nil {
			return nil, err
		}
		if status.Leader == status.Header.GetMemberId() {
			leader, e.leading = e.processes[i], endpoint
		}
	}
	if leader == nil {
		return nil, errors.New("etcd has no leader")
	}
	return leader, nil
}

func (e *etcd) connect(context.Context) (conn, error) { return dialEtcd(e.leading) }

type etcdConn struct{ *clientv3.Client }

func dialEtcd(endpoints ...string) (etcdConn, error) {
	c, err := clientv3.New(clientv3.Config{Endpoints: endpoints, Logger: zap.NewNop()})
	return etcdConn{c}, err
}

// close drops the error, which says only that the client is closed.
func (c etcdConn) close() { _ = c.Close() }

func (c etcdConn) put(ctx context.Context, key, value string) error {
	_, err := c.Put(ctx, key, value)
	return err
}

func (c etcdConn) get(ctx context.Context, key string) (string, error) {
	r, err := c.Get(ctx, key)
	if err != nil || len(r.Kvs) == 0 {
		return "", err
	}
	return string(r.Kvs[0].Value), nil
}

func (c etcdConn) mutex(_ context.Context, key string) (mutex, error) {
	session, err := concurrency.NewSession(c.Client)
	if err != nil {
		return mutex{}, err
	}
	m := concurrency.NewMutex(session, key)
	return mutex{m.Lock, m.Unlock}, nil
}

func (c etcdConn) watch(ctx context.Context, key string, told func(string)) error {
	responses := c.Watch(ctx, key, clientv3.WithCreatedNotify())
	if first := <-responses; !first.Created {
		return errors.Join(errors.New("the watch was not created"), first.Err())
	}
	go func() {
		for response := range responses {
			for _, event := range response.Events {
				told(string(event.Kv.Value))
			}
		}
	}()
	return nil
}
