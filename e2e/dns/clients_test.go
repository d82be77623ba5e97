//go:build linux

package dns

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/e2e/internal/rig"
)

func TestDigAndNslookup(t *testing.T) {
	tools := begin(t, "dig", "nslookup")
	certificate, https := newCertificate(t), rig.Port(t)
	cell, bridge := populated(t, "--reverse", "192.0.2.0/24", "--ttl", "7",
		"--doh-cert", certificate.file, "--doh-key", certificate.keyFile, "--doh-port", strconv.Itoa(https))
	cell.Ctl("dns", "import", writeFile(t, "zone", "example.org. 60 SOA ns root 1 2 3 4 5\n$GENERATE 1-200 many A 198.51.100.$"))
	port := bridge.Port("dns-port")
	for args, want := range map[string][]string{
		"Web.PROD.chubby.internal":                {"status: NOERROR", "flags: qr aa rd;", "Web.PROD.chubby.internal. 7 IN A 192.0.2.1"},
		"+tcp _web._tcp.prod.chubby.internal SRV": {"SRV 0 0 81 1.web.prod.chubby.internal.", "1.web.prod.chubby.internal. 7 IN AAAA 2001:db8::1"},
		"-x 192.0.2.1":                            {"PTR 0.web.prod.chubby.internal."},
		"+edns=1 chubby.internal SOA":             {"BADVERS, retrying with EDNS version 0", "status: NOERROR"},
		"many.example.org":                        {"Truncated, retrying in TCP mode", "ANSWER: 200"},
		"example.com":                             {"status: REFUSED"},
	} {
		awaitOutput(t, dig(t, port, args), want...)
	}
	for _, method := range []string{"+https", "+https-get"} {
		awaitOutput(t, dig(t, https, method+" +tls-ca="+certificate.file+" 0.web.prod.chubby.internal TXT"), `TXT "zone=a"`, "(HTTPS")
	}
	nslookup := func(args ...string) rig.Command {
		return rig.Command{Path: tools["nslookup"], Args: slices.Concat([]string{fmt.Sprint("-port=", port)}, args, []string{rig.Host})}
	}
	awaitOutput(t, nslookup("web.prod.chubby.internal."), "Address: 192.0.2.1", "Address: 2001:db8::1")
	awaitOutput(t, nslookup("-type=srv", "web.prod.chubby.internal."), "service = 0 0 80 0.web.prod.chubby.internal.")
	awaitOutput(t, nslookup("mail.prod.chubby.internal."), "NXDOMAIN")
}

func TestEveryAddressRepliesFromItself(t *testing.T) {
	tools := begin(t, "dig")
	cell, _ := populated(t)
	for host, addresses := range map[string][]string{"0.0.0.0": {"127.0.0.9"}, "::": {"127.0.0.9", "::1"}} {
		port := strconv.Itoa(cell.Converter("dns", "--host", host).Port("dns-port"))
		for _, address := range addresses {
			for _, transport := range []string{"+notcp", "+tcp"} {
				awaitOutput(t, rig.Command{Path: tools["dig"], Args: []string{"@" + address, "-p", port, transport, "web.prod.chubby.internal"}}, "IN A 192.0.2.1")
			}
		}
	}
}

func TestJNDI(t *testing.T) {
	tools := begin(t, "java")
	_, bridge := populated(t)
	program, err := filepath.Abs("testdata/Lookup.java")
	check(t, err)
	java := rig.Start(t, rig.Command{Path: tools["java"], Args: []string{"-XX:TieredStopAtLevel=1", program, bridge.Addr("dns-port"),
		"0.web.prod.chubby.internal", "_web._tcp.prod.chubby.internal/SRV", "web.prod.chubby.internal/A/AAAA", "mail.prod.chubby.internal"}})
	const want = `[A 192.0.2.1, SRV 0 0 80 0.web.prod.chubby.internal., TXT zone=a]
[SRV 0 0 80 0.web.prod.chubby.internal., SRV 0 0 81 1.web.prod.chubby.internal.]
[A 192.0.2.1, AAAA 2001:db8::1]
not found
`
	if java.WaitFor(3*time.Minute) != 0 || java.Stdout() != want {
		t.Errorf("want:\n%s", want)
	}
}

func TestAHundredThousandRecords(t *testing.T) {
	begin(t, "dig")
	cell := rig.Dev(t, "--secondaries", rig.Address(rig.Port(t)))
	bridge := cell.Replicas[0]
	text := []byte("big.example.\t60\tIN\tSOA\tns.example. root.example. 1 2 3 4 5\n")
	var last string
	for i := range 100_000 {
		sum := sha256.Sum256([]byte(strconv.Itoa(i)))
		last = fmt.Sprintf(`"%x"`, sum[:8])
		text = fmt.Appendf(text, "h%d.big.example.\t60\tIN\tTXT\t%s\n", i, last)
	}
	slowly := func(command rig.Command) string {
		t.Helper()
		p := rig.Start(t, command)
		if p.WaitFor(3*time.Minute) != 0 {
			t.Fatalf("%s has failed", p)
		}
		return p.Stdout()
	}
	slowly(cell.CtlCommand("dns", "import", writeFile(t, "zone", string(text))))
	bridge.AwaitDig([]string{last}, "h99999.big.example", "TXT")
	if slowly(cell.CtlCommand("dns", "export", "big.example")) != string(text) {
		t.Error("the export differs from the file")
	}

	// What dig prints of a transfer is a zone file too.
	again := cell.CtlCommand("dns", "import", "-")
	again.Stdin = slowly(dig(t, bridge.Port("dns-port"), "+time=30 big.example AXFR"))
	if got := slowly(again); !strings.Contains(got, "records 100001") {
		t.Errorf("importing the transfer: %s", got)
	}
	if refused := bridge.Dig("-b", "127.0.0.2", "big.example", "AXFR"); !strings.Contains(refused.Stdout, "Transfer failed") {
		t.Errorf("a host that is not listed got %.500s", refused.Stdout)
	}
	cell.Ctl("dns", "rm", "big.example")
	awaitOutput(t, dig(t, bridge.Port("dns-port"), "big.example SOA"), "status: REFUSED")
	if left := cell.Ctl("ls", "/ls/local/zones"); left != "" {
		t.Errorf("files are left: %s", left)
	}
}
