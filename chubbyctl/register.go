package main

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyctl/internal/job"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/wait"
)

// registrar is one run of register.
type registrar struct {
	// registered means that the instance has been published at least once.
	registered bool
	*app
	lease time.Duration
	check healthCheck

	name, path string
	contents   []byte
	client     *client.Client
}

func (a *app) registerCommand() *cobra.Command {
	var (
		r         = &registrar{app: a}
		instance  instanceFlags
		permanent bool
	)
	cmd := &cobra.Command{
		Use:   "register NAME --addr HOST:PORT [flags] [-- COMMAND...]",
		Short: "Publish an instance of a service",
		Long: `Publish an instance under NAME until interrupted or, with COMMAND, until that exits.
If this process dies, the instance goes when its lease is over. After an outage it is
published again, and COMMAND runs on. A second registrant of one name waits for the first.

With --check the instance is published only while the check passes. With --permanent
it is written once and stays until its file is deleted.`,
		Example: `  chubbyctl register 0.web.prod --addr 192.0.2.10:8080 -- ./serve
  chubbyctl register 1.web.prod --addr 192.0.2.11:8080 --check http://127.0.0.1:8080/healthz
  chubbyctl register printer.office --addr 192.0.2.50:631 --permanent`,
		Args:              oneThenCommand("NAME", false),
		ValidArgsFunction: completeCommand,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			r.name = args[0]
			if r.path, r.contents, err = instance.file(r.name, false); err != nil {
				return err
			}
			switch err := r.check.parse(cmd); {
			case err != nil:
				return err
			case !permanent:
				return r.run(cmd.Context(), args[1:])
			case len(args) > 1 || r.check.target != nil || cmd.Flags().Changed("lease"):
				return usagef("--permanent writes the instance and exits, so it takes no COMMAND, --check or --lease")
			}
			return a.withCell(cmd.Context(), r.writePermanent)
		},
	}
	instance.addTo(cmd)
	r.check.addTo(cmd)
	addLeaseFlag(cmd, &r.lease)
	cmd.Flags().BoolVar(&permanent, "permanent", false, "write an instance that outlives this process, and exit")
	return cmd
}

// writePermanent leaves alone a file that belongs to a live process. An
// ephemeral one would take the new instance with it when it went.
func (r *registrar) writePermanent(ctx context.Context, c *client.Client) error {
	stat, err := c.Stat(ctx, r.path)
	absent := errors.Is(err, api.ErrNotFound)
	switch {
	case err != nil && !absent:
		return err
	case stat.Ephemeral || stat.Lock != client.Free:
		return api.Errorf(api.ErrBusy, "%s is in use by a running register or elect", r.name)
	}
	return r.commit(ctx, c, client.Transaction{
		If:      []client.Condition{{Path: r.path, Absent: absent, Version: stat.Version}},
		Do:      []client.Operation{{Path: r.path, Contents: r.contents}},
		Parents: true,
	})
}

func (r *registrar) run(ctx context.Context, args []string) (err error) {
	var command job.Command
	if len(args) > 0 {
		if command, err = job.Find(args); err != nil {
			return err
		}
	}
	signals := catchSignals()
	if r.client, err = r.connect(client.Config{Lease: r.lease}); err != nil {
		return err
	}
	defer r.client.Close()
	if err := untilSignal(ctx, signals, r.survey); err != nil {
		return err
	}
	if len(args) > 0 {
		return r.supervise(ctx, command, signals)
	}
	return stoppedIsDone(untilSignal(ctx, signals, func(ctx context.Context) error { return r.maintain(ctx, func() {}) }))
}

// survey finds what stands in the way before a command is started or a check passes.
func (r *registrar) survey(ctx context.Context) error {
	stat, err := r.firstContact(ctx, r.client, r.path)
	switch {
	case stat == nil:
		return err
	case stat.Directory:
		return api.Errorf(api.ErrExists, "%s is a service with instances of its own; register one such as 0.%[1]s", r.name)
	case !stat.Ephemeral:
		return api.Errorf(api.ErrExists, "%s is a permanent file; to register there, first run: chubbyctl rm %s", r.name, r.path)
	}
	r.notef("%s has another registrant; this one takes over when that has gone", r.name)
	return nil
}

// supervise runs the command, and has the instance published for no longer than that.
func (r *registrar) supervise(ctx context.Context, command job.Command, signals chan os.Signal) error {
	ctx, cancel := context.WithCancel(ctx)
	var maintainer sync.WaitGroup
	defer maintainer.Wait()
	defer cancel()
	published, failed := make(chan struct{}), make(chan error, 1)
	maintainer.Go(func() { failed <- r.maintain(ctx, sync.OnceFunc(func() { close(published) })) })

	// With a check the command goes first, since it is what makes the check pass.
	if r.check.target == nil {
		select {
		case <-published:
		case err := <-failed:
			return err
		case s := <-signals:
			return signalStatus(s)
		}
	}
	j, err := startJob(command, r.commandEnvironment(), job.Deadline{}, signals)
	if err != nil {
		return err
	}
	for {
		select {
		case s := <-signals:
			j.Signal(s)
		case err = <-failed:
			j.End()
		case result := <-j.Done():
			if result.CutShort {
				return err
			}
			return jobOutcome(result)
		}
	}
}

// maintain keeps the instance published while it is healthy. It returns nil when ctx ends.
func (r *registrar) maintain(ctx context.Context, published func()) error {
	if r.check.target == nil {
		return r.publish(ctx, published)
	}
	for failure := r.check.probe(ctx); ctx.Err() == nil; {
		if failure != nil {
			r.notef("%s is withdrawn until its check passes: %v", r.name, failure)
			r.check.awaitPass(ctx)
		}
		healthy, stop := context.WithCancel(ctx)
		var checker sync.WaitGroup
		checker.Go(func() {
			failure = r.check.awaitFailure(healthy)
			stop()
		})
		err := r.publish(healthy, published)
		stop()
		checker.Wait()
		if err != nil {
			return err
		}
	}
	return nil
}

// publish keeps the instance published. It returns nil when ctx ends.
func (r *registrar) publish(ctx context.Context, published func()) error {
	registration, err := r.client.Register(ctx, r.path, r.contents)
	if overQuota(err) && r.registered {
		for r.notef("%s waits to be registered again: %v", r.name, err); overQuota(err); {
			wait.For(ctx, requeuePause)
			registration, err = r.client.Register(ctx, r.path, r.contents)
		}
	}
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	// The note blocks on a full log, which may be the very thing that fails the check.
	defer context.AfterFunc(ctx, func() { _ = registration.Close() })()
	r.notef("registered %s", r.name)
	r.registered = true
	published()
	select {
	case <-ctx.Done():
	case <-registration.Done():
	}
	return registration.Close()
}
