package main

import (
	"context"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/version"
)

const (
	// announcePoll is how soon a new master, or a change in readiness, is noticed.
	announcePoll    = 250 * time.Millisecond
	announceTimeout = 2 * time.Second
	// deniedPause keeps a converter that is not in the ACL "proxies" from filling the audit log.
	deniedPause = 10 * time.Minute
)

// announcer is a server that tells its cell's master that it is there, for chubbyctl status.
type announcer struct {
	server
	role   string
	cell   *client.Client
	logger *slog.Logger
}

// announced returns s, which is a client of cell, as a server that announces
// itself. If s has the method Sessions() int, that is announced too.
func (p *process) announced(role string, cell *client.Client, s server) server {
	return &announcer{s, role, cell, p.logger.With("service", role)}
}

func (a *announcer) Serve(ctx context.Context) error {
	running, stop := context.WithCancel(ctx)
	var announcing sync.WaitGroup
	announcing.Go(func() {
		// One that fails does not take its leave, and so is shown as silent.
		if listed := a.announceUntil(running); listed && ctx.Err() != nil {
			if master := a.master(ctx); master != nil {
				_ = a.send(ctx, master, &chubbyv1.AnnounceRequest{Server: a.describe(), Leaving: true})
			}
		}
	})
	defer announcing.Wait()
	defer stop()
	return a.server.Serve(ctx)
}

// announceUntil reports whether the master has ever accepted an announcement.
func (a *announcer) announceUntil(ctx context.Context) (listed bool) {
	poll := time.NewTicker(announcePoll)
	defer poll.Stop()
	var told *link.Master
	var trouble string
	var due time.Time
	for {
		select {
		case <-ctx.Done():
			return listed
		case <-poll.C:
		}
		master, self := a.master(ctx), a.describe()
		if master == nil || master == told && self.GetTrouble() == trouble && time.Now().Before(due) {
			continue
		}
		told, trouble, due = master, self.GetTrouble(), time.Now().Add(api.AnnounceEvery)
		err := a.send(ctx, master, &chubbyv1.AnnounceRequest{Server: self})
		if refusal := api.FromGRPC(err); refusal != nil && (refusal.Kind == api.ErrPermission || refusal.Kind == api.ErrUnauthenticated) {
			a.logger.Info("chubbyctl status will not list this server", "reason", refusal.Message)
			due = time.Now().Add(deniedPause)
		}
		listed = listed || err == nil
	}
}

// master returns nil unless there is one at this moment.
func (a *announcer) master(ctx context.Context) *link.Master {
	master, _ := a.cell.Links().First().Master(ctx, 0)
	return master
}

// send is not cut short by a stop, lest it arrive after the leave-taking.
func (a *announcer) send(ctx context.Context, master *link.Master, request *chubbyv1.AnnounceRequest) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), announceTimeout)
	defer cancel()
	_, err := master.Admin().Announce(ctx, request)
	return err
}

var hostName = sync.OnceValue(func() string {
	name, _ := os.Hostname() // Without one, the address must do.
	return name
})

func (a *announcer) describe() *chubbyv1.Server {
	fit := func(text string) string { return strings.ToValidUTF8(text[:min(len(text), api.MaxServerText)], "") }
	self := &chubbyv1.Server{Role: a.role, Host: fit(hostName()), Address: fit(a.Addr()), Version: fit(version.String())}
	if err := a.Ready(); err != nil {
		self.Trouble = fit(err.Error())
	}
	if proxy, ok := a.server.(interface{ Sessions() int }); ok {
		self.Sessions = uint64(proxy.Sessions())
	}
	if mirror, ok := a.server.(mirrorServer); ok {
		self.Mirror = mirror.State()
		self.Mirror.Path = fit(self.GetMirror().GetPath())
	}
	return self
}

func (a *announcer) Collectors() []prometheus.Collector {
	return append(collectorsOf(a.server), prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "chubby_connected", Help: "1 while the service is in touch with its cell's master, else 0.", ConstLabels: prometheus.Labels{"service": a.role},
	}, func() float64 { return oneIf(a.cell.Connected()) }))
}
