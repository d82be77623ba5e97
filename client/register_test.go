package client_test

import (
	"context"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

const instance = api.NamesDir + "/prod/web/0"

func TestARegistrationComesBackWheneverItGoes(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: shortLease, Grace: 2 * time.Second})
	ctx, cancel := context.WithCancel(f.ctx)
	contents := []byte("192.0.2.1:80")
	registration := must(c.Register(ctx, instance, contents))(t)
	cancel()
	clear(contents)
	equal(t, "the contents", must(f.other.ReadFile(f.ctx, instance))(t).Contents, "192.0.2.1:80")

	check(t, f.other.Remove(f.ctx, instance))
	f.awaitContents(instance, "192.0.2.1:80")

	c.cut()
	f.awaitContents(instance, "absent")
	check(t, f.other.Remove(f.ctx, api.NamesDir+"/prod/web"))
	c.await(client.SessionExpired)
	c.network.Heal()
	f.awaitContents(instance, "192.0.2.1:80")

	check(t, registration.Close())
	check(t, registration.Close())
	refused(t, errOf(f.other.Stat(f.ctx, instance)), api.ErrNotFound, "does not exist")
}

func TestASecondRegistrantWaitsItsTurn(t *testing.T) {
	f := start(t)
	first, c := must(f.cell.Client(t).Register(f.ctx, instance, []byte("first")))(t), f.cell.Client(t)
	f.awaitCount("handles", 1)
	var second *client.Registration
	waiting := background(func() (err error) {
		second, err = c.Register(f.ctx, instance, []byte("second"))
		return err
	})
	f.awaitCount("handles", 2)
	equal(t, "the contents", must(f.other.ReadFile(f.ctx, instance))(t).Contents, "first")
	check(t, first.Close())
	check(t, testenv.Receive(t, waiting))
	equal(t, "the contents", must(f.other.ReadFile(f.ctx, instance))(t).Contents, "second")
	check(t, second.Close())
	f.awaitContents(instance, "absent")
}

func TestARegistrationNeverTakesAPermanentFile(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: shortLease})
	registration := must(c.Register(f.ctx, instance, []byte("ephemeral")))(t)
	c.cut()
	f.awaitContents(instance, "absent")
	f.write(instance, "permanent")
	c.network.Heal()
	testenv.Receive(t, registration.Done())
	refused(t, registration.Close(), api.ErrExists, "permanent")
	refused(t, errOf(c.Register(f.ctx, instance, nil)), api.ErrExists, "permanent")
	f.awaitContents(instance, "permanent")
}
