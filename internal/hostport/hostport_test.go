package hostport_test

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/hostport"
)

var completed = map[string]string{
	"192.0.2.1":         "192.0.2.1:7400",
	"192.0.2.1:1":       "192.0.2.1:1",
	"r1.example.:65535": "r1.example.:65535",
	"cell_r-1":          "cell_r-1:7400",
	"2001:db8::1":       "[2001:db8::1]:7400",
	"2001:db8::1:80":    "[2001:db8::1:80]:7400",
	"[2001:db8::1]":     "[2001:db8::1]:7400",
	"[2001:db8::1]:80":  "[2001:db8::1]:80",
	"[fe80::1%eth0]:80": "[fe80::1%eth0]:80",
}

var refused = map[string][]string{
	"is not HOST": {"", " ", ":7400", "[]", "[::1", "a b", "a,b", "a:1:2", "user@host", "host/path", "http://host:80", "hôte", "a\x00", "[fe80::1%a b]"},
	"1 to 65535":  {"host:", "host:0", "host:65536", "host:-1", "host:+1", "host:http", "host: 1", "[::1]:"},
}

func TestComplete(t *testing.T) {
	for address, want := range completed {
		for _, typed := range []string{address, " " + address + "\r\n"} {
			if got, err := hostport.Complete(typed, 7400); err != nil || got != want {
				t.Errorf("%q gave %q, %v; want %q", typed, got, err, want)
			}
		}
	}
	for cause, all := range refused {
		for _, typed := range all {
			if got, err := hostport.Complete(typed, 7400); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), cause) {
				t.Errorf("%q gave %q, %v; want a mention of %q", typed, got, err, cause)
			}
		}
	}
}

func TestEveryIPAddressWorksWithAndWithoutItsPort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		ip, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "ip"))
		want := netip.AddrPortFrom(ip, rapid.Uint16Min(1).Draw(t, "port"))
		for typed, defaultPort := range map[string]int{want.String(): 7400, ip.String(): int(want.Port())} {
			if got, err := hostport.Complete(typed, defaultPort); err != nil || got != want.String() {
				t.Fatalf("%q gave %q, %v; want %v", typed, got, err, want)
			}
		}
	})
}

func TestSplit(t *testing.T) {
	for list, want := range map[string][]string{"": nil, " , ": nil, "a": {"a"}, " a:1 ,,[::1]:2,\n": {"a:1", "[::1]:2"}} {
		if got := hostport.Split(list); !slices.Equal(got, want) {
			t.Errorf("%q gave %q, want %q", list, got, want)
		}
	}
}

func FuzzComplete(f *testing.F) {
	for typed := range completed {
		f.Add(typed)
	}
	for _, typed := range refused["is not HOST"] {
		f.Add(typed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		address, err := hostport.Complete(typed, 7400)
		if err != nil {
			if !errors.Is(err, api.ErrInvalid) || strings.ContainsAny(err.Error(), "\n\x1b") {
				t.Fatalf("%q gave the error %q", typed, err)
			}
			return
		}
		host, _, err := net.SplitHostPort(address)
		again, _ := hostport.Complete(address, 1)
		if err != nil || host == "" || again != address || strings.ContainsAny(address, " ,/@\n") {
			t.Fatalf("%q gave %q, and that %q", typed, address, again)
		}
	})
}
