package main

import (
	"context"
	"fmt"
	"os"
)

// nameServer is one of the servers that are compared. Each has one worker, on the same processor.
type nameServer struct {
	*process
	title, port string
}

func (s nameServer) String() string { return s.title }

// Rate limiting is off, and replies are as small as the others'.
const nsdConfig = `server:
  ip-address: %[1]s@%[2]s
  server-count: 1
  minimal-responses: yes
  rrl-ratelimit: 0
  rrl-whitelist-ratelimit: 0
  username: ""
  database: ""
  zonesdir: "%[3]s"
  xfrdir: "%[3]s"
  pidfile: nsd.pid
  xfrdfile: nsd.state
  zonelistfile: nsd.list
remote-control:
  control-enable: no
zone:
  name: %[4]s
  zonefile: %[4]szone
zone:
  name: %[5]s
  zonefile: %[5]szone
`

const knotConfig = `server:
  listen: %[1]s@%[2]s
  rundir: "%[3]s"
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
database:
  storage: "%[3]s"
template:
  - id: default
    storage: "%[3]s"
    journal-content: none
    zonefile-sync: -1
zone:
  - domain: %[4]s
  - domain: %[5]s
`

// startPeer starts a server whose command ends with the flag for its configuration file.
func (l *lab) startPeer(name, config string, command ...string) (nameServer, error) {
	port, path := l.port(), l.path(name+".conf")
	if err := os.WriteFile(path, fmt.Appendf(nil, config, host, port, l.dir, serviceZone, importedZone), 0o600); err != nil {
		return nameServer{}, err
	}
	p, err := l.start(name, l.pinned(append(command, path)...)...)
	return nameServer{p, name, port}, err
}

// awaitName waits until the server has name number i of a workload.
func (s nameServer) awaitName(ctx context.Context, w workload, i int) error {
	return s.await(ctx, func() error { return w.verify(s.port, i) })
}
