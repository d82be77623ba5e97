package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"strings"
	"time"

	"github.com/go-zookeeper/zk"
)

const (
	zooKeeperJar = "/usr/share/java/zookeeper.jar"
	// zooKeeperConfig is Debian's example, on loopback, with no admin server.
	zooKeeperConfig = "tickTime=2000\ninitLimit=10\nsyncLimit=5\nadmin.enableServer=false\nclientPortAddress=" + host + "\nclientPort=%s\ndataDir=%s\n%s"
)

type zooKeeper struct {
	processes []*process
	addresses []string
	// leading is the address of the last leader that was found.
	leading string
}

func (l *lab) startZooKeeper(ctx context.Context) (*zooKeeper, error) {
	if _, err := os.Stat(zooKeeperJar); err != nil {
		return nil, fmt.Errorf("%w; on Debian, install zookeeper", err)
	}
	var members string
	for i := range replicas {
		members += fmt.Sprintf("server.%d=%s:%s:%s\n", i+1, host, l.port(), l.port())
	}
	z := &zooKeeper{}
	for i := range replicas {
		port := l.port()
		dir := l.path("zookeeper" + port)
		err := errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(dir+"/myid", fmt.Append(nil, i+1), 0o600),
			os.WriteFile(dir+".cfg", fmt.Appendf(nil, zooKeeperConfig, port, dir, members), 0o600))
		if err != nil {
			return nil, err
		}
		p, err := l.start("ZooKeeper", "java", "-cp", zooKeeperJar, "org.apache.zookeeper.server.quorum.QuorumPeerMain", dir+".cfg")
		if err != nil {
			return nil, err
		}
		z.processes, z.addresses = append(z.processes, p), append(z.addresses, host+":"+port)
	}
	_, err := z.leader(ctx)
	return z, err
}

func (z *zooKeeper) String() string      { return "ZooKeeper" }
func (z *zooKeeper) members() []*process { return z.processes }

func (z *zooKeeper) leader(ctx context.Context) (leader *process, err error) {
	if err := startAll(z.processes); err != nil {
		return nil, err
	}
	for i, p := range z.processes {
		var mode string
		err := p.await(ctx, func() (err error) {
			mode, err = zooKeeperMode(z.addresses[i])
			return err
		})
		if err != nil {
			return nil, err
		}
		if strings.HasPrefix(mode, "leader") {
			leader, z.leading = p, z.addresses[i]
		}
	}
	if leader == nil {
		return nil, errors.New("ZooKeeper has no leader")
	}
	return leader, nil
}

// zooKeeperMode returns a member's report of itself, from its role on.
func zooKeeperMode(address string) (string, error) {
	c, err := net.Dial("tcp", address)
	if err != nil {
		return "", err
	}
	defer c.Close()
	_, _ = io.WriteString(c, "srvr") // The read fails if this has.
	_ = c.SetDeadline(time.Now().Add(5 * time.Second))
	text, err := io.ReadAll(c)
	if _, mode, serving := strings.Cut(string(text), "Mode: "); serving {
		return mode, nil
	}
	return "", errors.Join(fmt.Errorf("it says %q", text), err)
}

func (z *zooKeeper) connect(context.Context) (conn, error) {
	c, _, err := zk.Connect([]string{z.leading}, 30*time.Second, zk.WithLogger(log.New(io.Discard, "", 0)))
	return zooKeeperConn{c}, err
}

type zooKeeperConn struct{ *zk.Conn }

func (c zooKeeperConn) close() { c.Close() }

func (c zooKeeperConn) put(_ context.Context, key, value string) error {
	_, err := c.Set("/"+key, []byte(value), -1)
	if errors.Is(err, zk.ErrNoNode) {
		_, err = c.Create("/"+key, []byte(value), 0, zk.WorldACL(zk.PermAll))
	}
	return err
}

func (c zooKeeperConn) get(_ context.Context, key string) (string, error) {
	if _, err := c.Sync("/" + key); err != nil {
		return "", err
	}
	value, _, err := c.Get("/" + key)
	return string(value), err
}

func (c zooKeeperConn) mutex(ctx context.Context, key string) (mutex, error) {
	m := zk.NewLock(c.Conn, "/"+key, zk.WorldACL(zk.PermAll))
	return mutex{func(context.Context) error { return m.Lock() }, func(context.Context) error { return m.Unlock() }}, c.put(ctx, key, "")
}
