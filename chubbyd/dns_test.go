package main

import (
	"fmt"
	"testing"

	"github.com/chubby/chubby/dnsfront"
)

// checkParser takes "" to mean that the text is refused.
func checkParser[T any](t *testing.T, parse func(string) (T, error), cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		got, err := parse(text)
		if (err != nil) != (want == "") || err == nil && fmt.Sprint(got) != want {
			t.Errorf("%q gives %v, %v; want %q", text, got, err, want)
		}
	}
}

func TestDNSSettings(t *testing.T) {
	checkParser(t, parseTTL, map[string]string{"30": "30s", "5m": "5m0s", "0": dnsfront.NoTTL.String(), "1.5": "", "-1": "", "500ms": "", "": ""})
	checkParser(t, parseNetwork, map[string]string{"10.1.2.3/8": "10.0.0.0/8", "::1": "::1/128", "192.0.2.1": "192.0.2.1/32", "10.0.0.0/33": "", "lan": ""})
	checkParser(t, parseDNSServer, map[string]string{
		"192.0.2.1": "192.0.2.1:53", "192.0.2.1:54": "192.0.2.1:54", "::1": "[::1]:53", "[::1]": "[::1]:53", "[::1]:54": "[::1]:54",
		"0.0.0.0": "", "192.0.2.1:0": "", "ns.example.org": "",
	})
}
