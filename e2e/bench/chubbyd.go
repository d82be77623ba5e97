package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"runtime/pprof"
	"slices"
	"strconv"
	"strings"
	"time"
)

// startChubbyd starts a role. prefix is nil, or what [lab.pinned] returns.
func (l *lab) startChubbyd(prefix []string, role string, flags ...string) (*process, error) {
	port := l.port()
	command := []string{l.tool("chubbyd"), role, "--host", host, "--health-port", port, "--pprof"}
	p, err := l.start(role, slices.Concat(prefix, command, flags)...)
	if err == nil {
		p.health = host + ":" + port
	}
	return p, err
}

// startFront starts a converter or a proxy, and returns it with its port once it is ready.
func (l *lab) startFront(ctx context.Context, prefix []string, c *cell, role string) (*process, string, error) {
	port, portFlag := l.port(), "--"+role+"-port"
	if role == "proxy" {
		portFlag = "--port"
	}
	p, err := l.startChubbyd(prefix, role, "--cell", strings.Join(c.addresses, ","), portFlag, port)
	if err != nil {
		return nil, "", err
	}
	return p, port, p.awaitReady(ctx)
}

func (p *process) page(ctx context.Context, path string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+p.health+path, nil)
	if err != nil {
		return "", err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", path, response.Status, body)
	}
	return string(body), err
}

func (p *process) awaitReady(ctx context.Context) error {
	return p.await(ctx, func() error {
		_, err := p.page(ctx, "/readyz")
		return err
	})
}

// metric returns the sum of some metrics, over all their labels.
func (p *process) metric(ctx context.Context, names ...string) (sum float64, err error) {
	page, err := p.page(ctx, "/metrics")
	if err != nil {
		return 0, err
	}
	for _, name := range names {
		found := false
		for line := range strings.Lines(page) {
			if strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{") {
				value, parseErr := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
				sum, found, err = sum+value, true, errors.Join(err, parseErr)
			}
		}
		if !found {
			return 0, fmt.Errorf("%s has no metric %s", p.name, name)
		}
	}
	return sum, err
}

// profile takes a CPU profile of a chubbyd in the background, if profiles are wanted.
func (l *lab) profile(ctx context.Context, p *process, label string, length time.Duration) {
	if l.profiles == "" || p.health == "" {
		return
	}
	p.profiled.Lock() // A process gives one at a time.
	save := l.newProfile(label, p.name)
	l.profiling.Go(func() {
		defer p.profiled.Unlock()
		data, err := p.page(ctx, fmt.Sprint("/debug/pprof/profile?seconds=", math.Ceil(length.Seconds())))
		save([]byte(data), err)
	})
}

// profileClients takes a CPU profile of this process until stop, if profiles are wanted.
func (l *lab) profileClients(label string) (stop func()) {
	if l.profiles == "" {
		return func() {}
	}
	var data bytes.Buffer
	save, err := l.newProfile(label, "clients"), pprof.StartCPUProfile(&data)
	return func() {
		pprof.StopCPUProfile()
		save(data.Bytes(), err)
	}
}

// newProfile numbers a profile's file, so that no round replaces another's.
func (l *lab) newProfile(label, of string) (save func([]byte, error)) {
	l.profilesTaken++
	path := filepath.Join(l.profiles, fmt.Sprintf("%s-%s-%02d.pprof", label, of, l.profilesTaken))
	return func(data []byte, err error) {
		if err == nil {
			err = errors.Join(os.MkdirAll(l.profiles, 0o750), os.WriteFile(path, data, 0o600))
		}
		if err != nil {
			notef("no profile of %s: %v", of, err)
		}
	}
}
