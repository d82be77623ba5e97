package rules

import (
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
)

// PermitRepair judges a call that the replica serves itself, and audits a denial.
// It returns the caller, as the start of an entry for the audit log. The verdict
// may rest on what is not yet durable: see WhenSafe.
func (m *Master) PermitRepair(caller Caller, request proto.Message) (AuditEntry, error) {
	who, err := m.identify(caller)
	if err == nil && !m.allows(api.Admins, who.principal) {
		err = api.Errorf(api.ErrPermission, "%q may not manage members, backups or checks: it is not in the ACL %q", who.principal, api.Admins)
	}
	if err == nil {
		err = knownFields(request.ProtoReflect())
	}
	m.auditDenial(who, string(request.ProtoReflect().Descriptor().Name()), err)
	return AuditEntry{Principal: who.principal, Via: who.via.principal}, err
}

// WhenSafe calls done once all that the Master has done so far is durable, and
// its epoch has been confirmed since. done must not block or call the Master.
func (m *Master) WhenSafe(done func()) { m.whenSafe(done) }
