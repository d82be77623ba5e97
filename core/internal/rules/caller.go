package rules

import (
	"crypto/sha256"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/identity"
)

// Caller is the credentials that came with a call. The zero Caller has none.
type Caller = identity.Caller

type tokenHash = [sha256.Size]byte

// party is a principal, and how it was recognised.
type party struct {
	principal string
	// user is set if that was by a token.
	user *user
}

// actor is who a call is for.
type actor struct {
	party
	// via is the converter or proxy that acts for the party, if there is one.
	via party
}

var errBadToken = api.Errorf(api.ErrUnauthenticated, "the token is unknown: it is mistyped, or its user has been removed")

func (m *Master) recognise(shown identity.Credentials) (party, error) {
	switch {
	case shown.Token != "":
		u := m.tokens[sha256.Sum256([]byte(shown.Token))]
		if u == nil {
			return party{}, errBadToken
		}
		return party{u.name, u}, nil
	case shown.Certificate != "":
		if err := api.CheckPrincipal(shown.Certificate); err != nil {
			return party{}, api.Errorf(api.ErrUnauthenticated, "the certificate names no principal: %s", err.Error())
		}
		return party{principal: shown.Certificate}, nil
	case m.config.Secure:
		return party{principal: api.Anonymous}, nil
	default:
		return party{principal: api.Admin}, nil
	}
}

func (m *Master) identify(caller Caller) (actor, error) {
	own, err := m.recognise(caller.Own)
	if !caller.Acting {
		return actor{party: own}, err
	}
	if err != nil {
		return actor{}, api.Errorf(api.ErrPermission, "the cell refuses the converter's own credentials: %s", err.Error())
	}
	if !m.allows(api.Proxies, own.principal) {
		return actor{party: own}, identity.NotAProxy(own.principal)
	}
	other, err := m.recognise(caller.For)
	return actor{other, own}, err
}

// stands reports whether the party's token, if it showed one, is still valid.
func (p party) stands() bool { return p.user == nil || !p.user.removed }

// stillStands is for an actor who was identified some time ago.
func (m *Master) stillStands(who actor) error {
	switch {
	case !who.stands():
		return errBadToken
	case who.via.principal != "" && (!who.via.stands() || !m.allows(api.Proxies, who.via.principal)):
		return api.Errorf(api.ErrPermission, "%q may no longer act for another caller", who.via.principal)
	}
	return nil
}

// admitStranger keeps an anonymous caller from everything, even a session, until something is granted to it.
func (m *Master) admitStranger(who actor) error {
	if who.principal != api.Anonymous || m.publicLists > 0 {
		return nil
	}
	if !m.config.Place.Whole() { // Each knows only its own nodes, and all must agree.
		return api.Errorf(api.ErrPermission, "a cell of several partitions admits a caller with no credentials only once an ACL file lists %q; give a token or a client certificate", api.Anonymous)
	}
	if m.publicNodes > 0 {
		return nil
	}
	return api.Errorf(api.ErrPermission, "a caller with no credentials has been granted nothing in this cell; give a token or a client certificate")
}
