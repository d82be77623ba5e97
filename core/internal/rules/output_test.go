package rules_test

import "testing"

func TestOnlyLeasesMayWaitForALaterConfirmation(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	c.stalled = true
	u.reconnect()
	if !c.m.WantsConfirm() || c.m.ConfirmCallers() != 0 {
		t.Fatal("a renewal should need a confirmation, for which no caller waits")
	}
	if c.stat(file).waits(); c.m.ConfirmCallers() != 1 {
		t.Error("a read waits for a confirmation that may be put off")
	}
}
