package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
)

func TestAnyBytesUpToTheLimit(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	put := func(contents string) *process {
		p := prepareCtl(t, cell, "put", "/ls/local/f")
		p.cmd.Stdin = strings.NewReader(contents)
		return p.start()
	}
	contents := strings.Repeat("\xef\xbb\xbf\x00\xff\r\n\x1b", api.MaxFileSize/8)
	put(contents).exits(0)
	put(contents+"x").fails(exitUsage, "256 KiB")
	if ctl(t, cell, "cat", "/ls/local/f").exits(0) != contents {
		t.Error("cat does not print the bytes that were put")
	}
	var n node
	if err := json.Unmarshal([]byte(ctl(t, cell, "cat", "--json", "/ls/local/f").exits(0)), &n); err != nil || string(n.ContentsBase64) != contents {
		t.Errorf("cat --json does not carry the bytes that were put (%v)", err)
	}
}

func TestDirectoryOfSeveralPages(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	c := cell.Client(t)
	var want strings.Builder
	for page := range 3 {
		fill := client.Transaction{Parents: true}
		for i := range 700 {
			name := fmt.Sprintf("%d-%03d", page, i)
			fill.Do = append(fill.Do, client.Operation{Path: "/ls/local/top/big/" + name})
			want.WriteString(name + "\n")
		}
		if _, err := c.Commit(t.Context(), fill); err != nil {
			t.Fatal(err)
		}
	}
	if ctl(t, cell, "ls", "/ls/local/top/big").exits(0) != want.String() {
		t.Error("ls does not list each name once, in order")
	}
	if got := ctl(t, cell, "__complete", "cat", "/ls/local/top/big/2-69").exits(0); strings.Count(got, "/big/2-69") != 10 {
		t.Errorf("completions: %s", got)
	}
	ctl(t, cell, "rm", "-r", "/ls/local/top").exits(0)
	ctl(t, cell, "stat", "/ls/local/top").exits(exitNotFound)
}

func TestUsersTextCannotSteerTheTerminal(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	const name = "/ls/local/d/a\u202eb"
	ctl(t, cell, "put", "-p", name, "x").exits(0)
	ctl(t, cell, "register", "a.b", "--addr", "192.0.2.1:1", "--permanent", "--meta", "k=\u202e\u009b").exits(0)
	for _, args := range [][]string{{"ls", "/ls/local/d"}, {"tree", "/ls/local/d"}, {"stat", name}, {"mkdir", name}, {"lookup", "a.b"}} {
		for _, format := range []string{"--json=false", "--json"} {
			p := ctl(t, cell, append(args, format)...)
			p.status()
			if got := p.stdout.String() + p.stderr.String(); strings.ContainsAny(got, "\u202e\u009b") || !strings.Contains(got, `\u202e`) {
				t.Errorf("%q %s printed %+q", args, format, got)
			}
		}
	}
}

func TestWatchCarriesOnAfterARestart(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	ctl(t, cell, "put", "-p", "/ls/local/d/old", "0").exits(0)
	text, machine := ctl(t, cell, "watch", "/ls/local/d"), ctl(t, cell, "watch", "/ls/local/d/old", "--json", "--initial")
	text.stderr.await(t, "watching")
	machine.stdout.await(t, `{"event":"exists","path":"/ls/local/d/old"`)

	ctl(t, cell, "put", "/ls/local/d/new", "\x1b[2J\n").exits(0)
	text.stdout.await(t, "created")
	cell.Restart(0)
	text.stderr.await(t, "lost touch")
	ctl(t, cell, "put", "/ls/local/d/old", "1", "--wait", "1m").exits(0)
	machine.stdout.await(t, `"contents":"1"`)
	text.stdout.await(t, "modified")
	ctl(t, cell, "rm", "/ls/local/d/new").exits(0)
	text.stdout.await(t, "deleted")
	text.signal(os.Interrupt)
	const want = `created /ls/local/d/new "\x1b[2J\n"
modified /ls/local/d/old "1"
deleted /ls/local/d/new
`
	if got := text.exits(0); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestNoCommandWaitsForEverForAnUnavailableCell(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	cell.Stop(0)
	for _, line := range []string{
		"status", "put /ls/local/f x", "cat /ls/local/f", "rm -r /ls/local/f", "lookup a.b", "watch /ls/local/f",
		"lock /ls/local/f -- true", "lock /ls/local/f --try -- true", "lock /ls/local/f --timeout 100ms -- true",
		"register a.b --addr 192.0.2.1:1",
	} {
		ctl(t, cell, strings.Fields("--wait 200ms "+line)...).fails(exitUnavailable, cell.Addresses()[0])
	}
}
