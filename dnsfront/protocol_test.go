package dnsfront

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testport"
)

// TestRFC8906 follows its section 8.
func TestRFC8906(t *testing.T) {
	t.Parallel()
	b := start(t, chubbytest.Start(t).Client(t), Config{})
	edns := func(version uint8, flags uint32, options ...dns.EDNS0) func(*dns.Msg) {
		return func(m *dns.Msg) {
			opt := m.SetEdns0(512, false).IsEdns0()
			opt.Hdr.Ttl, opt.Option = uint32(version)<<16|flags, options
		}
	}
	const answered, dnssecOK, unknownFlag = "NOERROR aa | chubby.internal. SOA", 0x8000, 0x40
	unknownOption := &dns.EDNS0_LOCAL{Code: 100, Data: []byte{1}}
	badVersion := dns.RcodeToString[dns.RcodeBadVers]
	for name, test := range map[string]struct {
		change func(*dns.Msg)
		want   string
	}{
		"plain":                   {func(m *dns.Msg) { m.RecursionDesired = false }, answered},
		"unknown type":            {func(m *dns.Msg) { m.Question[0].Qtype = 1000 }, noData},
		"CD":                      {func(m *dns.Msg) { m.CheckingDisabled = true }, answered},
		"AD":                      {func(m *dns.Msg) { m.AuthenticatedData = true }, answered},
		"reserved flag":           {func(m *dns.Msg) { m.Zero = true }, answered},
		"unknown opcode":          {func(m *dns.Msg) { m.Opcode, m.Question = 15, nil }, "NOTIMP"},
		"update":                  {func(m *dns.Msg) { m.Opcode = dns.OpcodeUpdate }, "NOTIMP"},
		"no question":             {func(m *dns.Msg) { m.Question = nil }, "FORMERR"},
		"two questions":           {func(m *dns.Msg) { m.Question = append(m.Question, m.Question...) }, "FORMERR"},
		"class CH":                {func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS }, "REFUSED"},
		"EDNS":                    {edns(0, 0), answered},
		"two OPT records":         {func(m *dns.Msg) { m.SetEdns0(512, false).SetEdns0(512, false) }, "FORMERR"},
		"unknown option":          {edns(0, 0, unknownOption), answered},
		"unknown flag":            {edns(0, unknownFlag), answered},
		"DO":                      {edns(0, dnssecOK), answered},
		"version 1":               {edns(1, 0), badVersion},
		"version 1 with a flag":   {edns(1, unknownFlag), badVersion},
		"version 1 with option":   {edns(1, 0, unknownOption), badVersion},
		"version 1 with DO":       {edns(1, dnssecOK), badVersion},
		"several defined options": {edns(0, 0, &dns.EDNS0_NSID{Code: dns.EDNS0NSID}, &dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: "0123456789abcdef"}, &dns.EDNS0_SUBNET{Code: dns.EDNS0SUBNET, Family: 1, Address: net.IPv4zero}, &dns.EDNS0_EXPIRE{Code: dns.EDNS0EXPIRE, Empty: true}), answered},
	} {
		query := question("chubby.internal. SOA")
		test.change(query)
		for _, reply := range []*dns.Msg{b.udp(query), b.tcp(query)} {
			if got := summary(reply); got != test.want {
				t.Errorf("%s: got %s, want %s", name, got, test.want)
			}
			if reply.Zero || reply.AuthenticatedData || reply.Opcode != query.Opcode || reply.RecursionDesired != query.RecursionDesired || reply.CheckingDisabled != query.CheckingDisabled {
				t.Errorf("%s: wrong flags in %v", name, reply)
			}
			asked, opt := query.IsEdns0(), reply.IsEdns0()
			if (asked == nil) != (opt == nil) || opt != nil && (opt.Version() != 0 || len(opt.Option) > 0 || opt.Hdr.Ttl&0xFFFF != asked.Hdr.Ttl&dnssecOK) {
				t.Errorf("%s: wrong OPT record in %v", name, reply)
			}
		}
	}
}

func TestTruncation(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	fill(t, c, "prod/web", 9)
	fill(t, c, "prod/big", 200)
	fill(t, c, "prod/huge", 5000)
	b := start(t, c, Config{})
	for _, test := range []struct {
		network, asked      string
		offer               uint16
		limit               int
		answers, additional int
		cut                 bool
	}{
		{"udp", "web.prod SRV", 0, 512, 9, 3, false},
		{"udp", "web.prod SRV", 1232, 1232, 9, 9, false},
		{"udp", "big.prod A", 0, 512, 29, 0, true},
		{"udp", "big.prod A", 100, 512, 28, 0, true},
		{"udp", "big.prod A", 4096, 1232, 73, 0, true},
		{"udp", "big.prod SRV", 512, 512, 9, 0, true},
		{"tcp", "big.prod SRV", 0, 65535, 200, 200, false},
		{"tcp", "huge.prod A", 0, 65535, 4093, 0, true},
	} {
		query := question(test.asked)
		if test.offer > 0 {
			query.SetEdns0(test.offer, false)
			test.additional++
		}
		conn := b.dial(test.network)
		check(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
		check(t, conn.WriteMsg(query))
		conn.UDPSize = dns.MaxMsgSize
		packed, err := conn.ReadMsgHeader(nil)
		check(t, err)
		var reply dns.Msg
		check(t, reply.Unpack(packed))
		if len(packed) > test.limit || len(reply.Answer) != test.answers || len(reply.Extra) != test.additional || reply.Truncated != test.cut {
			t.Errorf("%+v: %d bytes, %d answers, %d additional, TC %v", test, len(packed), len(reply.Answer), len(reply.Extra), reply.Truncated)
		}
	}
}

func TestIPv6(t *testing.T) {
	t.Parallel()
	probe, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		testenv.Missing(t, "IPv6 on loopback")
	}
	probe.Close()
	b := start(t, chubbytest.Start(t).Client(t), Config{Listen: "[::1]:0"})
	b.expect("web A", noName)
}

func TestMalformedPacketsStopNothing(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	put(t, c, "web", "192.0.2.1")
	b := start(t, c, Config{})
	const header = "\x00\x07\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00"
	conn := b.dial("udp")
	check(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	// The first reply must be to the first packet that deserves one.
	for _, ignored := range []string{"", "short", "\x00\x01\x80" + header[3:] + "\x00\x00\x01\x00\x01"} {
		_, err := conn.Write([]byte(ignored))
		check(t, err)
	}
	for _, body := range []string{"", "\x03we", "\x03web\x00\x00\x01", "\xC0\x0C\x00\x01\x00\x01", "\x41x\x00\x00\x01\x00\x01", strings.Repeat("\x01x", 200) + "\x00\x00\x01\x00\x01"} {
		_, err := conn.Write([]byte(header + body))
		check(t, err)
		if reply, err := conn.ReadMsg(); err != nil || reply.Id != 7 || reply.Rcode != dns.RcodeFormatError {
			t.Errorf("%q: %v, %v", body, reply, err)
		}
	}

	good, err := question("web A").SetEdns0(1232, true).Pack()
	check(t, err)
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 2000 {
		packet := append([]byte(nil), good[:len(good)-random.IntN(4)]...)
		for range 1 + random.IntN(4) {
			packet[random.IntN(len(packet))] = byte(random.Uint32())
		}
		_, err := conn.Write(packet)
		check(t, err)
		if i%50 == 0 {
			_, _ = b.dial("tcp").Conn.Write(packet)
			b.expect("web A", "NOERROR aa | web A 192.0.2.1")
		}
	}
	if b.logged() != "" {
		t.Errorf("the log says %s", b.logged())
	}
}

func awaitClose(t *testing.T, conn net.Conn) {
	t.Helper()
	check(t, conn.SetReadDeadline(time.Now().Add(testenv.Patience)))
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection is still open")
	}
}

func TestTCP(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	fill(t, c, "big", 1000)
	converse := func(t *testing.T, conn *dns.Conn, queries int) {
		t.Helper()
		check(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
		for i := range queries {
			check(t, conn.WriteMsg(question(fmt.Sprintf("%d.big A", i))))
		}
		for i := range queries {
			reply, err := conn.ReadMsg()
			check(t, err)
			if want := fmt.Sprintf("NOERROR aa | %[1]d.big A 10.0.0.%[1]d", i); summary(reply) != want {
				t.Fatalf("got %s, want %s", summary(reply), want)
			}
		}
	}
	t.Run("queries are pipelined", func(t *testing.T) {
		converse(t, start(t, c, Config{}).dial("tcp"), 200)
	})
	t.Run("the idlest connection makes room", func(t *testing.T) {
		b := start(t, c, Config{MaxConnections: 2, IdleTimeout: time.Hour})
		busy, idle := b.dial("tcp"), b.dial("tcp")
		converse(t, idle, 1)
		converse(t, busy, 1)
		converse(t, b.dial("tcp"), 1)
		awaitClose(t, idle.Conn)
		converse(t, busy, 1)
	})
	t.Run("slow clients are timed out", func(t *testing.T) {
		b := start(t, c, Config{IdleTimeout: 200 * time.Millisecond})
		silent, halfway := b.dial("tcp"), b.dial("tcp")
		_, err := halfway.Conn.Write([]byte("\xFF\xFFhalf"))
		check(t, err)
		awaitClose(t, silent.Conn)
		awaitClose(t, halfway.Conn)

		deaf := b.dial("tcp")
		check(t, deaf.SetDeadline(time.Now().Add(testenv.Patience)))
		for err == nil {
			err = deaf.WriteMsg(question("big A"))
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			t.Error("a client that never reads keeps its connection")
		}
	})
	t.Run("stopping closes connections and frees the port", func(t *testing.T) {
		address := testport.Address(testport.Reserve(t))
		b := start(t, c, Config{Listen: address, IdleTimeout: time.Hour})
		if _, err := New(Config{Client: c, Listen: address}); err == nil {
			t.Error("two bridges share a port")
		}
		conn := b.dial("tcp")
		converse(t, conn, 1)
		b.stop()
		awaitClose(t, conn.Conn)
		start(t, c, Config{Listen: address}).expect("0.big A", "NOERROR aa | 0.big A 10.0.0.0")
	})
}

func TestBadConfigurations(t *testing.T) {
	t.Parallel()
	c := absentCell(t)
	self := []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:7")}
	for want, config := range map[string]Config{
		"whole number of seconds": {TTL: 1500 * time.Millisecond},
		"not a domain name":       {Domain: "a..b"},
		"reverse look-ups":        {Domain: "arpa"},
		"client networks":         {Upstreams: self},
		"this bridge itself":      {Listen: self[0].String(), Upstreams: self, ForwardFor: loopback},
		"certificate":             {HTTPSListen: "127.0.0.1:0"},
		"not IP:PORT":             {Listen: "localhost"},
	} {
		config.Client = c
		if _, err := New(config); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
