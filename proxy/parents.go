package proxy

import (
	"cmp"
	"context"
	"net"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/hostport"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/stream"
	"github.com/chubby/chubby/internal/wait"
)

const (
	maxParents = 64
	// resolveEvery is how often the names of parents are looked up again.
	resolveEvery = 10 * time.Second
)

// parent is where a share of the paths is read from: a proxy, or the master.
type parent struct {
	address string
	link    *link.Link
	ctx     context.Context
	leave   context.CancelFunc
	queued  stream.Signal

	share *share
	// queue has the flights that are yet to be sent, and boarding those of them that others may join.
	queue    []*flight
	boarding map[query]*flight
}

// routes says which parent has which paths. It is never changed once it is made.
type routes struct {
	// direct reads over the proxy's home connection, while that leads to the master itself.
	direct            *parent
	parents, standbys []*parent
}

func (p *part) startParent(address string, l *link.Link) *parent {
	at := &parent{address: address, link: l, queued: stream.NewSignal(), boarding: map[query]*flight{}}
	at.ctx, at.leave = context.WithCancel(p.running)
	p.workers.Go(func() {
		p.dispatch(at)
		if l != p.home {
			l.Close()
		}
	})
	return at
}

// route returns the parent for a path, or nil if none can be reached.
func (p *part) route(path string) *parent {
	r := p.routes.Load()
	if m := p.home.Latest(); r == nil || m == nil {
		return nil
	} else if m.Proxy == 0 && p.home.Connected() {
		return r.direct
	}
	return r.choose(path, func(at *parent) bool { return at.link.Connected() })
}

// choose is rendezvous hashing, so every child that lists the same addresses
// agrees, and a parent that comes or goes moves no paths but its own.
func (r *routes) choose(path string, up func(*parent) bool) *parent {
	owner := highest(r.parents, path, func(*parent) bool { return true })
	if owner == nil || up(owner) {
		return owner
	}
	return cmp.Or(highest(r.standbys, owner.address, up), highest(r.parents, path, up))
}

func highest(among []*parent, key string, eligible func(*parent) bool) (best *parent) {
	var top uint64
	for _, at := range among {
		if weight := xxhash.Sum64String(at.address + "\x00" + key); weight >= top && eligible(at) {
			best, top = at, weight
		}
	}
	return best
}

// findParents connects to each parent, once the cell's addresses have turned out to be proxies.
func (p *part) findParents() {
	current := &routes{direct: p.startParent("", p.home)}
	p.routes.Store(current)
	for p.running.Err() == nil {
		if m, err := p.home.Master(p.running, resolveEvery); err != nil {
			continue
		} else if m.Proxy == 0 {
			select {
			case <-m.Done():
			case <-p.running.Done():
			}
			continue
		}
		next := &routes{direct: current.direct, parents: p.connect(p.config.Cell, current.parents), standbys: p.connect(p.config.Standbys, current.standbys)}
		p.routes.Store(next)
		for _, at := range slices.Concat(current.parents, current.standbys) {
			if !slices.Contains(next.parents, at) && !slices.Contains(next.standbys, at) {
				at.leave()
			}
		}
		current = next
		wait.For(p.running, resolveEvery)
	}
}

// connect returns a parent for each address that the names stand for. While a look-up fails, none is given up.
func (p *part) connect(names []string, known []*parent) (all []*parent) {
	has := func(list []*parent, address string) int {
		return slices.IndexFunc(list, func(at *parent) bool { return at.address == address })
	}
	for _, name := range names {
		complete, _ := hostport.Complete(name, api.DefaultPort) // The home link has checked it.
		host, port, _ := net.SplitHostPort(complete)
		ips, err := net.DefaultResolver.LookupIPAddr(p.running, host)
		if err != nil {
			p.config.Logger.Warn("a parent's name cannot be looked up", "name", host, "error", err)
			all = append(all, slices.DeleteFunc(slices.Clone(known), func(at *parent) bool { return has(all, at.address) >= 0 })...)
		}
		for _, ip := range ips {
			address := net.JoinHostPort(ip.String(), port)
			switch i := has(known, address); {
			case has(all, address) >= 0 || len(all) >= maxParents:
			case i >= 0:
				all = append(all, known[i])
			default:
				config := p.config.link(address)
				config.Authority, config.Cell, config.Partition = complete, p.links.Cell(), p.index
				if l, err := link.New(config); err == nil {
					all = append(all, p.startParent(address, l))
				}
			}
		}
	}
	return all
}
