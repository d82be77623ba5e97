package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/hostport"
	"github.com/chubby/chubby/internal/wait"
)

const (
	defaultHealthPort = 7490
	readyPoll         = 100 * time.Millisecond
	maxReasons        = 2 << 10
)

func (a *app) readyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ready [HOST[:PORT]]",
		Short: "Wait until a server is ready",
		Long: `Wait until the server with this health port, 127.0.0.1:7490 by default, is ready.
After --wait, exit with 6 and say why it is not.`,
		Example: `  chubbyctl ready
  chubbyctl ready 192.0.2.1 --wait 2m`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	secure := cmd.Flags().Bool("health-tls", false, "the health port has TLS")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		address, err := hostport.Complete(append(args, "127.0.0.1")[0], defaultHealthPort)
		if err != nil {
			return err
		}
		transport, scheme := &http.Transport{DisableKeepAlives: true}, "http://"
		if *secure {
			config, err := a.tls.load()
			if err != nil {
				return err
			}
			if scheme = "https://"; config != nil {
				transport.TLSClientConfig = config()
			}
		}
		return interruptible(cmd.Context(), func(ctx context.Context) error {
			return a.awaitReady(ctx, transport, scheme+strings.Replace(address, "%", "%25", 1)+"/readyz")
		})
	}
	return cmd
}

func (a *app) awaitReady(ctx context.Context, transport http.RoundTripper, url string) error {
	ctx, cancel := context.WithTimeout(ctx, a.wait)
	defer cancel()
	var reason error
	for ctx.Err() == nil {
		err := askReady(ctx, transport, url)
		if err == nil {
			return nil
		}
		if reason == nil || ctx.Err() == nil {
			reason = err
		}
		wait.For(ctx, readyPoll)
	}
	return api.Errorf(api.ErrUnavailable, "%s is not ready after %v: %v", url, a.wait, reason)
}

func askReady(ctx context.Context, transport http.RoundTripper, url string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return nil
	}
	reasons, _ := io.ReadAll(io.LimitReader(response.Body, maxReasons)) // Whatever has arrived is the best there is.
	return errors.New(response.Status + ": " + strings.ReplaceAll(strings.TrimSpace(string(reasons)), "\n", "; "))
}
