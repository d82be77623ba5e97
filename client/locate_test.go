package client_test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testport"
	"github.com/chubby/chubby/internal/testrelay"
)

// records maps a DNS name to its addresses, for every test of the package.
var records sync.Map

// dialTestResolver stands in for the machine's name servers: it answers one query from records, on loopback.
func dialTestResolver(ctx context.Context, _, _ string) (net.Conn, error) {
	server, err := net.ListenPacket("udp", testport.Address(0))
	if err != nil {
		return nil, err
	}
	go func() {
		defer server.Close()
		_ = server.SetDeadline(time.Now().Add(200 * time.Millisecond))
		packet, query := make([]byte, dns.MaxMsgSize), new(dns.Msg)
		n, from, err := server.ReadFrom(packet)
		if err != nil || query.Unpack(packet[:n]) != nil {
			return
		}
		question, reply := query.Question[0], new(dns.Msg).SetReply(query)
		reply.Authoritative = true
		if ips, ok := records.Load(question.Name); !ok {
			reply.Rcode = dns.RcodeNameError
		} else if question.Qtype == dns.TypeA {
			for _, ip := range ips.([]string) {
				reply.Answer = append(reply.Answer, &dns.A{Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.ParseIP(ip)})
			}
		}
		if packed, err := reply.Pack(); err == nil {
			_, _ = server.WriteTo(packed, from)
		}
	}()
	return new(net.Dialer).DialContext(ctx, "udp", server.LocalAddr().String())
}

func publish(t *testing.T, name string, ips ...string) {
	records.Store(name+".", ips)
	t.Cleanup(func() { records.Delete(name + ".") })
}

// dialOnly connects each listed address to a test's own server, and refuses all others.
func dialOnly(servers map[string]string) func(context.Context, string) (net.Conn, error) {
	return func(ctx context.Context, address string) (net.Conn, error) {
		if server, ok := servers[address]; ok {
			return new(net.Dialer).DialContext(ctx, "tcp", server)
		}
		return nil, fmt.Errorf("no route to %s", address)
	}
}

func TestOneLiveAddressIsEnough(t *testing.T) {
	t.Parallel()
	f := on(t, chubbytest.StartReplicas(t, 3))
	testenv.Eventually(t, func() error {
		for _, replica := range must(f.other.Status(f.ctx))(t).GetReplicas() {
			if !replica.GetReachable() {
				return fmt.Errorf("%s has not joined", replica.GetName())
			}
		}
		return nil
	})
	master := f.cell.Master()
	dead, silent := testport.Address(testport.Reserve(t)), testrelay.Start(t, f.cell.Addresses()[master])
	silent.Blackhole(testrelay.Both)
	for _, given := range []int{(master + 1) % 3, master} {
		c := f.cell.ClientWith(t, client.Config{Addresses: []string{dead, silent.Address(), "unknown.test", f.cell.Addresses()[given]}})
		must(c.WriteFile(f.ctx, file, nil))(t)
		// It has learned of the others.
		f.cell.Stop(given)
		must(c.WriteFile(f.ctx, file, nil))(t)
		f.cell.Restart(given)
	}
}

func TestADNSNameListsTheReplicas(t *testing.T) {
	t.Parallel()
	f := on(t, chubbytest.StartReplicas(t, 3))
	replicas := f.cell.Addresses()
	// The replicas' own addresses are out of reach, so DNS is all that the client has.
	dial := dialOnly(map[string]string{"127.0.1.1:7400": replicas[0], "127.0.1.2:7400": replicas[1], "127.0.1.3:7400": replicas[2]})
	c := f.cell.ClientWith(t, client.Config{Addresses: []string{"replicas.test"}, Dial: dial})
	testenv.Eventually(t, func() error {
		_, err := c.Stat(f.briefly(), api.Root)
		if refused(t, err, api.ErrUnavailable, "replicas.test"); !strings.Contains(err.Error(), "no such host") {
			return err
		}
		return nil
	})
	publish(t, "replicas.test", "127.0.1.9", "127.0.1.1", "127.0.1.2", "127.0.1.3")
	must(c.WriteFile(f.ctx, file, nil))(t)
	f.cell.Stop(f.cell.Master())
	equal(t, "the generation", must(c.WriteFile(f.ctx, file, nil))(t).ContentGeneration, 2)
}

func TestWithNoCellACallGivesUpAfterTheGracePeriod(t *testing.T) {
	t.Parallel()
	dead := testport.Address(testport.Reserve(t))
	c := must(client.New(client.Config{Addresses: []string{dead}, Grace: time.Second}))(t)
	defer c.Close()
	// Callers that arrive together give up together, not one after another.
	var calls []<-chan error
	for range 2 * testenv.Patience / time.Second {
		calls = append(calls, background(func() error { return errOf(c.WriteFile(t.Context(), file, nil)) }))
	}
	testenv.Eventually(t, func() error {
		for i, call := range calls {
			if len(call) == 0 {
				return fmt.Errorf("call %d still waits", i)
			}
		}
		return nil
	})
	for _, call := range calls {
		refused(t, <-call, api.ErrUnavailable, dead)
	}
}

func startNamed(t *testing.T, name string) *fixture {
	t.Helper()
	return on(t, chubbytest.StartWith(t, 1, func(config *core.Config) { config.CellName = name }))
}

func TestPathsOfOtherCells(t *testing.T) {
	t.Parallel()
	west, east := startNamed(t, "west"), startNamed(t, "east")
	ctx, there := west.ctx, "/ls/east/file"
	publish(t, "east.cells.test", "127.0.2.1")
	byDNS := dialOnly(map[string]string{west.cell.Addresses()[0]: west.cell.Addresses()[0], "127.0.2.1:7400": east.cell.Addresses()[0]})
	for name, config := range map[string]client.Config{
		"listed": {Cells: map[string][]string{"east": east.cell.Addresses()}},
		"by DNS": {CellDomain: "cells.test", Dial: byDNS},
	} {
		c := west.cell.ClientWith(t, config)
		must(c.WriteFile(ctx, there, []byte(name)))(t)
		east.awaitContents(file, name)
		refused(t, errOf(c.ReadFile(ctx, "/ls/west/file")), api.ErrNotFound, "does not exist")
		value := must(c.Watch(ctx, there))(t)
		must(c.ReadFile(ctx, there))(t)
		east.write(file, "changed")
		equal(t, "the contents", must(c.ReadFile(ctx, there))(t).Contents, "changed")
		awaitValue(t, value, "changed")

		sequencer := must(must(c.Open(ctx, there, forWriting))(t).Acquire(ctx, client.LockOptions{}))(t)
		equal(t, "the sequencer's validity", must(c.CheckSequencer(ctx, sequencer))(t), true)
		equal(t, "its validity where east is unknown", must(west.other.CheckSequencer(ctx, sequencer))(t), false)
		check(t, c.Guard(there).Write(ctx, sequencer, func() error { return nil }))
		refused(t, c.Guard(file).Write(ctx, sequencer, nil), api.ErrStaleSequencer, there)
		refused(t, errOf(c.Commit(ctx, client.Transaction{Do: []client.Operation{{Path: file}, {Path: there}}})), api.ErrInvalid, "different cells")
		c.Close()
		east.awaitCount("handles", 0)
	}

	// An address that leads to the wrong cell is not written to.
	mistaken := west.cell.ClientWith(t, client.Config{Cells: map[string][]string{"north": east.cell.Addresses()}})
	testenv.Eventually(t, func() error {
		ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
		defer cancel()
		_, err := mistaken.WriteFile(ctx, "/ls/north/file", nil)
		if refused(t, err, api.ErrUnavailable, ""); !strings.Contains(err.Error(), `"east", not "north"`) {
			return err
		}
		return nil
	})
	east.awaitContents(file, "changed")
}

func TestAClientStaysWithTheCellThatItFound(t *testing.T) {
	t.Parallel()
	west, east := startNamed(t, "west"), startNamed(t, "east")
	relay := testrelay.Start(t, west.cell.Addresses()[0])
	c := west.cell.ClientWith(t, client.Config{Addresses: []string{relay.Address()}, CacheBytes: client.NoCache})
	must(c.Stat(west.ctx, api.Root))(t)
	relay.Forward(east.cell.Addresses()[0])
	relay.Drop()
	testenv.Eventually(t, func() error {
		_, err := c.Stat(west.briefly(), api.Root)
		if refused(t, err, api.ErrUnavailable, ""); !strings.Contains(err.Error(), `"east", not "west"`) {
			return err
		}
		return nil
	})
}
