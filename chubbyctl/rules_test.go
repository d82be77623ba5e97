package main

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
)

func TestDeadlineComesBeforeTheLockCanPassOn(t *testing.T) {
	duration := func(t *rapid.T, label string, least, most time.Duration) time.Duration {
		return time.Duration(rapid.Int64Range(int64(least), int64(most)).Draw(t, label))
	}
	rapid.Check(t, func(t *rapid.T) {
		terms := holdTerms{lease: duration(t, "lease", api.MinLease, api.MaxLease), lockDelay: duration(t, "delay", 0, api.MaxLockDelay)}
		safeUntil := time.Now()
		d := terms.deadline(safeUntil)
		// The master's clock may be 2% fast.
		if passesOn := safeUntil.Add(terms.lockDelay * 98 / 100); passesOn.Sub(d.Kill) < 100*time.Millisecond {
			t.Errorf("SIGKILL comes only %v before the lock can pass on", passesOn.Sub(d.Kill))
		}
		if d.Kill.Sub(d.Term) < 100*time.Millisecond {
			t.Errorf("SIGTERM comes only %v before SIGKILL", d.Kill.Sub(d.Term))
		}
		renewal := safeUntil.Add(-terms.lease * 58 / 100)
		roomy := terms.lease >= 7*time.Second || terms.lockDelay >= api.DefaultLockDelay
		if room := d.Term.Sub(renewal); room < 900*time.Millisecond || roomy && room < 3*time.Second {
			t.Errorf("an outage of %v ends the command", room)
		}
		if terms.lease >= 7*time.Second && !d.Term.Before(safeUntil) {
			t.Error("SIGTERM comes after a lease that has room for a change of master")
		}
	})
}

func TestEveryCommandsExamplesParse(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Name() == "completion" {
			return // Cobra's own, with instructions for each shell.
		}
		if cmd.Example == "" {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(cmd.Example) {
			words, ok := strings.CutPrefix(strings.TrimSpace(line), "chubbyctl ")
			if !ok {
				continue
			}
			if shell := strings.IndexAny(words, "|<>#"); shell >= 0 {
				words = words[:shell]
			}
			found, args, err := new(app).rootCommand().Find(strings.Fields(words))
			if err == nil {
				err = found.ParseFlags(args)
			}
			if err == nil {
				err = found.ValidateArgs(found.Flags().Args())
			}
			if err != nil || found.HasSubCommands() && found.Annotations[runsAlone] == "" {
				t.Errorf("the example %q does not parse: %v", line, err)
			}
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(new(app).rootCommand())
}

func FuzzEscaping(f *testing.F) {
	for _, seed := range []string{"plain é 名前", "\x1b[2J\r\n\t\x7f", "\u009b\u202e\u2066\u200f\u061c\u2028", "\xff\xc2"} {
		f.Add(seed)
	}
	unsafe := func(r rune) bool {
		return r < ' ' || 0x7f <= r && r <= 0x9f || 0x2028 <= r && r <= 0x202e || 0x2066 <= r && r <= 0x2069 || r == 0x200e || r == 0x200f || r == 0x61c
	}
	f.Fuzz(func(t *testing.T, text string) {
		shown := printable(text)
		harmless := utf8.ValidString(text) && !strings.ContainsFunc(text, unsafe)
		if !utf8.ValidString(shown) || strings.ContainsFunc(shown, unsafe) || harmless && shown != text {
			t.Errorf("printable(%+q) = %+q", text, shown)
		}
		var line bytes.Buffer
		var back string
		if err := writeJSON(&line, text); err != nil {
			t.Fatal(err)
		}
		err := json.Unmarshal(line.Bytes(), &back)
		if err != nil || utf8.ValidString(text) && back != text || strings.ContainsFunc(strings.TrimSuffix(line.String(), "\n"), unsafe) {
			t.Errorf("%+q in JSON is %+q (%v)", text, line.String(), err)
		}
	})
}

func TestCheckURLs(t *testing.T) {
	for typed, good := range map[string]bool{
		"http://web/healthz": true, "HTTPS://web:8443": true, "tcp://[::1]:80": true,
		"": false, "web:80": false, "tcp://web": false, "tcp://:80": false, "http://web:0": false, "http://web:70000": false, "file:///etc": false,
	} {
		if _, err := parseCheckURL(typed); (err == nil) != good {
			t.Errorf("%q: %v", typed, err)
		}
	}
}
