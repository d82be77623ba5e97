package link_test

import (
	"context"
	"errors"
	"net"
	"testing"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/link"
)

// TestASilentNameDoesNotHoldUpTheMaster is not parallel, since it replaces the process's resolver.
func TestASilentNameDoesNotHoldUpTheMaster(t *testing.T) {
	cell, usual := chubbytest.Start(t), net.DefaultResolver
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		<-t.Context().Done()
		return nil, errors.New("the test is over")
	}}
	t.Cleanup(func() { net.DefaultResolver = usual })
	master(t, connect(t, link.Config{Addresses: append([]string{"dead-replica.invalid"}, cell.Addresses()...)}))
}
