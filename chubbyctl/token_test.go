package main

import (
	"runtime"
	"strings"
	"testing"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
)

func TestTokenNamesTheCaller(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	c := cell.Client(t)
	token, err := c.Admin().AddUser(t.Context(), "alice")
	if err != nil {
		t.Fatal(err)
	}
	const path = "/ls/local/hers"
	ctl(t, cell, "put", "/ls/local/acl/team", "alice\n").exits(0)
	ctl(t, cell, "put", path, "secret").exits(0)
	h, err := c.Open(t.Context(), path, client.OpenOptions{ChangeACL: true})
	if err == nil {
		_, err = h.SetACL(t.Context(), client.ACL{Read: "team"})
	}
	if err != nil {
		t.Fatal(err)
	}
	withVariable := func(value string, args ...string) *process {
		p := prepareCtl(t, cell, args...)
		p.cmd.Env = append(p.cmd.Env, "CHUBBY_TOKEN="+value)
		return p.start()
	}
	ctl(t, cell, "cat", path).exits(exitPermission)
	ctl(t, cell, "status", "--token", "").exits(exitUsage)
	withVariable("wrong", "cat", path).exits(exitPermission)
	withVariable(token+"\r\n", "cat", path).exits(0)
	withVariable("wrong", "cat", path, "--token", token).exits(0)
	if strings.Contains(withVariable(token, "--help").exits(0), token) {
		t.Error("help shows the token")
	}
	if runtime.GOOS != "windows" {
		withVariable("wrong", "lock", "/ls/local/lock", "--token", token, "--", "chubbyctl", "cat", path).exits(0)
	}
}
