package store

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/chubby/chubby/internal/listen"
	"github.com/chubby/chubby/internal/tlsfiles"
)

const (
	sparePage           = "/chubby/spare"
	maxSpareConnections = 64
	admissionPoll       = 500 * time.Millisecond
	// maxWaitingReasons bounds what a spare logs, and remembers having logged.
	maxWaitingReasons = 100
)

// Spare is a replica with no data, which waits to be added to a cell.
type Spare struct {
	Cell        string `json:"cell"`
	Name        string `json:"name"`
	PeerAddress string `json:"peer_address"`
	// InTouch means that a member has just answered it. Otherwise it would never hear that it was added.
	InTouch bool `json:"in_touch"`
}

// AwaitAdmission returns once the replica has data, or a cell has added it.
// Until then it tells whoever asks on its peer port that it is a spare.
func AwaitAdmission(ctx context.Context, config Config) error {
	if hasLog(config.Dir) {
		return nil
	}
	// A spare may wait for months, and should not find out only then that its directory will not do.
	lock, id, err := claimDirectory(config)
	if err != nil {
		return err
	}
	defer lock.Close()
	if id.Backup != "" {
		return fmt.Errorf("data directory %q was restored to found a cell, and cannot join one", config.Dir)
	}
	var inTouch atomic.Bool
	stop, err := serveSpare(ctx, config, &inTouch)
	if err != nil {
		return err
	}
	defer stop()
	ticker := time.NewTicker(admissionPoll)
	defer ticker.Stop()
	for told := map[string]bool{}; ; {
		views, trouble := askPeers(ctx, config)
		inTouch.Store(len(views) > 0)
		_, err := admission(config, views, trouble)
		if err == nil {
			return nil
		}
		if reason := err.Error(); !told[reason] && ctx.Err() == nil && len(told) < maxWaitingReasons {
			told[reason] = true
			config.Logger.Info("waiting to be added to the cell", "reason", reason)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
	}
}

func serveSpare(ctx context.Context, config Config, inTouch *atomic.Bool) (stop func(), err error) {
	var secure *tls.Config
	if config.PeerTLS.Cert != "" {
		source, err := tlsfiles.Open(config.PeerTLS, config.Logger)
		if err != nil {
			return nil, err
		}
		secure = source.Server()
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", config.PeerListen)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, portInUse(config)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot listen for replicas: %w", err)
	}
	if listener = listen.Cap(listener, maxSpareConnections); secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	pages := http.NewServeMux()
	pages.HandleFunc("GET "+sparePage, func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(Spare{config.Cell, config.Name, config.Members[config.Name], inTouch.Load()})
	})
	server := &http.Server{
		Handler: pages, ReadTimeout: peerTimeout, WriteTimeout: peerTimeout,
		ErrorLog: slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug),
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) })
	return func() {
		_ = server.Close()
		serving.Wait()
	}, nil
}

// SpareAt returns the spare of this cell that waits at a peer address, if one does.
func (s *Store) SpareAt(ctx context.Context, address string) (spare Spare, ok bool) {
	_, err := getFromPeer(ctx, s.config, address, sparePage, &spare)
	return spare, err == nil && spare.Cell == s.config.Cell
}
