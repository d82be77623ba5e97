package link

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/partition"
)

// Set is a link to each partition of a cell. Any server's first answer tells it how many there are.
type Set struct {
	first *Link
	// known is closed once links and cell are set.
	known chan struct{}
	links atomic.Pointer[[]*Link]
	cell  string

	mu     sync.Mutex
	closed bool
}

// NewSet is New for every partition.
func NewSet(config Config) (*Set, error) {
	s := &Set{known: make(chan struct{})}
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	if s.first, err = start(config, s, nil); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Set) learn(reply *chubbyv1.LocateResponse) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || s.Links() != nil {
		return
	}
	links, config := []*Link{s.first}, s.first.config
	config.Cell, config.Partitions = reply.GetCell(), len(reply.GetPartitions())
	for config.Partition = 1; config.Partition < config.Partitions; config.Partition++ {
		l, _ := start(config, nil, reply.GetPartitions()[config.Partition].GetAddresses()) // The first has passed the same checks.
		links = append(links, l)
	}
	s.cell = reply.GetCell()
	s.links.Store(&links)
	close(s.known)
}

// First returns the link to partition 0.
func (s *Set) First() *Link { return s.first }

// Links returns the links by partition, or nil until a server has answered.
func (s *Set) Links() []*Link {
	if links := s.links.Load(); links != nil {
		return *links
	}
	return nil
}

// Cell returns the cell's name, or "" until a server has answered.
func (s *Set) Cell() string {
	if s.Links() == nil {
		return ""
	}
	return s.cell
}

// Await is Links, but waits and fails as Link.Master does.
func (s *Set) Await(ctx context.Context, patience time.Duration) ([]*Link, error) {
	if links := s.Links(); links != nil {
		return links, nil
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	if err := s.first.await(ctx, s.known, timeout, patience); err != nil {
		return nil, err
	}
	return s.Links(), nil
}

// Close ends every connection.
func (s *Set) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.first.Close()
	for _, l := range s.Links() {
		l.Close()
	}
}

// partitions returns how many the cell must have, or 0 if any number will do.
func (l *Link) partitions() int {
	if l.set != nil {
		return len(l.set.Links())
	}
	return l.config.Partitions
}

func (l *Link) checkLayout(reply *chubbyv1.LocateResponse) error {
	count := max(1, len(reply.GetPartitions()))
	if count > partition.Most || l.config.Partition >= count {
		return fmt.Errorf("it serves a cell of %d partitions", count)
	}
	if l.set != nil {
		l.set.learn(reply)
	}
	if want := l.partitions(); want != 0 && want != count {
		return fmt.Errorf("it serves a cell of %d partitions, not %d; a client must be restarted after that number has changed", count, want)
	}
	return nil
}

// elsewhere reports whether a reply is from another partition's replica, which can only point the way.
func (l *Link) elsewhere(reply *chubbyv1.LocateResponse) bool {
	return reply != nil && int(reply.GetPartition()) != l.config.Partition
}

// partitionHeader tells a proxy which partition a connection's calls are for.
type partitionHeader map[string]string

func (h partitionHeader) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return h, nil
}

func (partitionHeader) RequireTransportSecurity() bool { return false }
