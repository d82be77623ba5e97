package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/internal/wait"
)

const minCheckInterval = 10 * time.Millisecond

// healthCheck is register's --check and its settings.
type healthCheck struct {
	typed             string
	interval, timeout time.Duration
	failures          int

	// target is nil if there is no check.
	target *url.URL
}

func (h *healthCheck) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&h.typed, "check", "", "publish only while this `URL` is healthy: http://..., https://... or tcp://HOST:PORT")
	flags.DurationVar(&h.interval, "check-interval", time.Second, "the pause between checks")
	flags.DurationVar(&h.timeout, "check-timeout", 2*time.Second, "how long one check may take")
	flags.IntVar(&h.failures, "check-failures", 2, "how many checks in a row must fail before the instance is withdrawn")
}

// parse checks the flags and sets target.
func (h *healthCheck) parse(cmd *cobra.Command) (err error) {
	flags := cmd.Flags()
	switch {
	case flags.Changed("check"):
	case flags.Changed("check-interval") || flags.Changed("check-timeout") || flags.Changed("check-failures"):
		return usagef("--check-interval, --check-timeout and --check-failures need --check")
	default:
		return nil
	}
	if h.interval < minCheckInterval || h.timeout <= 0 || h.failures < 1 {
		return usagef("--check-interval must be at least %v, and --check-timeout and --check-failures more than 0", minCheckInterval)
	}
	h.target, err = parseCheckURL(h.typed)
	return err
}

func parseCheckURL(typed string) (*url.URL, error) {
	// The text is not repeated in errors, since it may have a password.
	u, err := url.Parse(typed)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" && u.Scheme != "tcp" {
		return nil, usagef("--check must be a URL: http://HOST[:PORT]/PATH, https://HOST[:PORT]/PATH or tcp://HOST:PORT")
	}
	if u.Scheme == "tcp" || u.Port() != "" {
		if port, err := strconv.ParseUint(u.Port(), 10, 16); err != nil || port == 0 {
			return nil, usagef("--check needs a port from 1 to 65535")
		}
	}
	return u, nil
}

// checkClient asks the target itself, on a new connection as a new caller would:
// it uses no proxy and follows no redirect.
var checkClient = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true, MaxResponseHeaderBytes: 1 << 20},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// probe checks once.
func (h *healthCheck) probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, h.timeout)
	defer cancel()
	if h.target.Scheme == "tcp" {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", h.target.Host)
		if err != nil {
			return err
		}
		return conn.Close()
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, h.target.String(), nil)
	if err != nil {
		return err
	}
	response, err := checkClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode < http.StatusOK || response.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("%s answered %.100s", h.target.Redacted(), response.Status)
	}
	return nil
}

// awaitFailure returns the last error once enough checks in a row have failed, or nil when ctx ends.
func (h *healthCheck) awaitFailure(ctx context.Context) error {
	for failed := 0; ; {
		wait.For(ctx, h.interval)
		err := h.probe(ctx)
		if ctx.Err() != nil {
			return nil
		}
		if failed++; err == nil {
			failed = 0
		} else if failed == h.failures {
			return err
		}
	}
}

// awaitPass returns once a check has passed or ctx has ended.
func (h *healthCheck) awaitPass(ctx context.Context) {
	for ctx.Err() == nil {
		if wait.For(ctx, h.interval); h.probe(ctx) == nil {
			return
		}
	}
}
