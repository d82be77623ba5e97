package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

// planned runs a command line up to where ports would be opened. It returns the
// process, unless nothing would run, and all that was printed.
func planned(line string, environ ...string) (p *process, output string, err error) {
	command := newCommand(environ, func(planned *process, _ context.Context) error {
		p = planned
		return nil
	})
	var out strings.Builder
	command.SetOut(&out)
	command.SetErr(&out)
	command.SetArgs(strings.Fields(line))
	err = command.Execute()
	return p, out.String(), err
}

func wantSettings(t *testing.T, line string, environ []string, want ...string) {
	t.Helper()
	p, output, err := planned(line+" --check", environ...)
	if err != nil || p != nil {
		t.Fatalf("%s: error %v, would run: %t", line, err, p != nil)
	}
	for _, setting := range want {
		if !strings.Contains("\n"+output, "\n"+setting+"\n") {
			t.Errorf("%s: no %q in\n%s", line, setting, output)
		}
	}
}

const (
	lone   = "replica --name r1 --data d --members r1=127.0.0.1"
	copier = "mirror --from a --from-path /ls/global/master --to-path "
)

func TestDefaults(t *testing.T) {
	wantSettings(t, "dev", nil, "host: 127.0.0.1", "insecure: false", "cell-name: local", "domain: chubby.internal",
		"port: 7400", "peer-port: 7401", "names-port: 7403", "dns-port: 7453", "rest-port: 7480", "health-port: 7490")
	wantSettings(t, lone, nil, "host: 127.0.0.1", "port: 7400", "peer-port: 7401")
	wantSettings(t, lone+":9001", nil, "peer-port: 9001")
	wantSettings(t, lone+":9001 --peer-port 9002", nil, "peer-port: 9002")
}

func TestFlagBeatsEnvironmentBeatsFile(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("c.yaml", []byte("port: 1\ndns-port: 11\nrest-port: 21\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	environ := []string{"CHUBBY_CONFIG=c.yaml", "CHUBBY_PORT=2", "CHUBBY_DNS_PORT=12"}
	wantSettings(t, "dev --port 3", environ, "port: 3", "dns-port: 12", "rest-port: 21")
}

func TestBadSettingsAreRefusedBeforeAnythingRuns(t *testing.T) {
	const members = "replica --name r1 --data d --members "
	for line, want := range map[string]string{
		"serve":                            `unknown command "serve"`,
		"dev extra":                        `"extra"`,
		"dev --colour":                     "unknown flag: --colour; see chubbyd dev --help",
		"dev --port 0":                     "from 1 to 65535",
		"dev --port 65536":                 "from 1 to 65535",
		"dev --port 7401":                  "are both 7401",
		"dev --host localhost":             "expected an IP address",
		"dev --host 127.0.0.1:7400":        "without a port",
		"dev --insecure=perhaps":           "true or false",
		"dev --log-level loud":             "debug, info, warn or error",
		"dev --log-format xml":             "text or json",
		"dev --cell-name a/b":              "has a slash",
		"dev --quota-bytes 1,5GiB":         "positive size",
		"dev --quota-bytes 0":              "positive size",
		"dev --data=":                      "the path is empty",
		"dev --config absent.yaml":         "absent.yaml: no such file",
		"rest --cell a:b:c":                "is not HOST, HOST:PORT",
		"rest --rest-hosts *.example.org":  "no scheme, port or wildcard",
		"dns --upstreams 192.0.2.53":       "give both --upstreams and --forward-for",
		"replica --data d --members r1=a":  "needs --name",
		"replica --name r1 --members r1=a": "needs --data",
		"replica --name r1 --data d":       "needs --members",
		"mirror --to-path /ls/local/a":     "needs --from, --from-path and --to-path",
		copier + "master":                  "--to-path",
		copier + "/ls/local":               "neither a cell's root",
		copier + "/ls/local/mirrors/a":     "nor in /ls/local/mirrors",
		members + "a":                      "NAME=HOST",
		members + "r2=a":                   "r1 is not in --members",
		members + "r1=a,r2=b":              "lists 2 replicas",
		members + "r1=a,r1=b,r3=c":         "lists r1 twice",
		members + "r1=a,r2=A:7401,r3=c":    "r1 and r2 the same address",
		members + "r1=0.0.0.0":             "an address that they can dial",
		members + "r1=a:7400":              "a port in --members is the peer port",
		lone + " --advertise [::]":         "an address that they can dial",
	} {
		p, _, err := planned(line)
		if _, atRunTime := errors.AsType[failure](err); p != nil || atRunTime || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", line, err, want)
		}
	}
}

func TestOnlyDNSListensOutsideLoopbackUnasked(t *testing.T) {
	for _, r := range roles() {
		line := r.name
		switch r.name {
		case "replica":
			line = lone
		case "mirror":
			continue // It has only the health port.
		}
		for host, loopback := range map[string]bool{
			"127.0.0.2": true, "::1": true, "[::1]": true, "::ffff:127.0.0.1": true,
			"0.0.0.0": false, "::": false, "192.0.2.1": false, "::ffff:192.0.2.1": false, "2001:db8::1": false,
		} {
			p, _, err := planned(line + " --host " + host)
			if allowed := loopback || r.name == "dns"; allowed != (p != nil) || !allowed && !strings.Contains(err.Error(), "--insecure") {
				t.Errorf("%s on %s: %v", r.name, host, err)
			}
			if _, _, err := planned(line + " --insecure --host " + host); err != nil {
				t.Errorf("%s on %s with --insecure: %v", r.name, host, err)
			}
		}
	}
}

func TestWarnings(t *testing.T) {
	_, output, err := planned(lone+" --host 127.0.0.2", "CHUBBY_PROT=1", "CHUBBY_DNS_PORT=53", "CHUBBY_CELL=a")
	if err != nil || strings.Count(output, "level=WARN") != 2 || !strings.Contains(output, "CHUBBY_PROT") || !strings.Contains(output, "nobody will reach it") {
		t.Errorf("%v\n%s", err, output)
	}
}

func TestDevKeepsItsDataInTheStateDirectory(t *testing.T) {
	t.Setenv("XDG_STATE_HOME", "/state")
	t.Setenv("HOME", "/home")
	for line, want := range map[string]string{"dev": "/state/chubby/dev\n", "dev --data=~/cell": "/home/cell\n"} {
		p, _, err := planned(line)
		if err != nil {
			t.Fatal(err)
		}
		var banner strings.Builder
		p.stdout = &banner
		p.onReady()
		if !strings.Contains(banner.String(), want) || !strings.Contains(banner.String(), "dig @127.0.0.1 -p 7453 +short primary.db.chubby.internal\n") {
			t.Errorf("%s:%s", line, &banner)
		}
	}
}

func TestEveryRoleHasAnExampleThatLoads(t *testing.T) {
	files, err := filepath.Glob("../configs/*.yaml")
	if err != nil || len(files) != len(roles()) {
		t.Fatalf("%d roles have the examples %q (%v)", len(roles()), files, err)
	}
	for _, file := range files {
		role := strings.TrimSuffix(filepath.Base(file), ".yaml")
		if p, output, err := planned(role + " --config " + file); p == nil || output != "" {
			t.Errorf("%s: %v\n%s", file, err, output)
		}
	}
}

func TestTheSystemdUnitsCommandLoads(t *testing.T) {
	unit, err := os.ReadFile("../configs/chubbyd@.service")
	if err != nil {
		t.Fatal(err)
	}
	_, line, _ := strings.Cut(string(unit), "\nExecStart=/usr/local/bin/chubbyd ")
	line, _, _ = strings.Cut(line, "\n")
	for _, r := range roles() {
		if p, _, err := planned(strings.NewReplacer("%i", r.name, "/etc/chubby", "../configs").Replace(line)); p == nil {
			t.Errorf("%s: %v", r.name, err)
		}
	}
}

func TestEverySettingIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range roles() {
		r.flags().VisitAll(func(flag *pflag.Flag) {
			if !strings.Contains(string(page), "`--"+flag.Name+"`") {
				t.Errorf("docs/configuration.md lacks --%s of %s", flag.Name, r.name)
			}
		})
	}
}

func TestOneLine(t *testing.T) {
	if got, want := oneLine("a\r\n\tb \x1b[2J é\u202e"), `a b \x1b[2J é\u202e`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
