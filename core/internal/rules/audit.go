package rules

import (
	"fmt"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// AuditEntry is an administrative action, a change to an ACL, or a denial. It never holds a token.
type AuditEntry struct {
	// Principal is empty if the caller was not recognised, or the cell itself acted.
	Principal string
	// Via is the converter or proxy that acted for it.
	Via    string
	Action string
	// Subject is the path, the user or the denied call.
	Subject string
	Detail  string
}

// Denied is the Action of a denial.
const Denied = "denied"

// audit reports an action once it is durable.
func (m *Master) audit(who actor, action, subject, detail string) {
	if report := m.config.Audit; report != nil {
		m.afterCommit(func() { report(AuditEntry{who.principal, who.via.principal, action, subject, detail}) })
	}
}

func (m *Master) auditDenial(who actor, call string, err error) {
	if kind := api.KindOf(err); m.config.Audit != nil && (kind == api.ErrPermission || kind == api.ErrUnauthenticated) {
		m.config.Audit(AuditEntry{who.principal, who.via.principal, Denied, strings.TrimSuffix(call, "Request"), err.Error()})
	}
}

// auditChange reports a change that has just been applied, if it concerns an ACL.
func (m *Master) auditChange(n *node, old, next *chubbyv1.Change) {
	acl := next.GetStat().GetAcl()
	inherited := next.GetCreated() && (n.parent == nil || acl == n.parent.stat().GetAcl())
	switch {
	case isACL(n.path) && next.GetDeleted():
		m.audit(m.actor, "acl_deleted", n.path, "")
	case isACL(n.path) && next.GetWritten():
		m.audit(m.actor, "acl_written", n.path, fmt.Sprintf("generation %d, %d principals", next.GetStat().GetContentGeneration(), len(m.lists[nameOf(n.path)])))
	}
	if next.GetCreated() && !inherited || next.GetStat().GetAclGeneration() > old.GetStat().GetAclGeneration() {
		m.audit(m.actor, "acl_names_set", n.path, fmt.Sprintf("read=%s write=%s change=%s", acl.GetRead(), acl.GetWrite(), acl.GetChange()))
	}
}
