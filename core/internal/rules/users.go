package rules

import (
	"crypto/sha256"
	"errors"
	"maps"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/lease"
)

// maxUsers keeps the list of users within one message.
const maxUsers = 25_000

// user is a principal that has a token.
type user struct {
	name    string
	token   tokenHash
	removed bool
}

// key stands for everything cached with the user's token. No node has its path.
func (u *user) key() lease.Key { return lease.Key{Path: aclPath(u.name) + "/user"} }

func checkUser(stored *record.User) error {
	if len(stored.GetTokenHash()) != sha256.Size {
		return errors.New("a token's hash is not a SHA-256")
	}
	return nil
}

func (m *Master) restoreUser(name string, stored *record.User) error {
	if err := checkUser(stored); err != nil {
		return err
	}
	u := &user{name: name, token: tokenHash(stored.GetTokenHash())}
	m.users[name], m.tokens[u.token] = u, u
	return nil
}

func (m *Master) addUser(c *Call, r *chubbyv1.AddUserRequest) (*chubbyv1.AddUserResponse, error) {
	if err := m.permitAdmin(c); err != nil {
		return nil, err
	}
	name, hash := r.GetName(), r.GetTokenHash()
	switch err := api.CheckPrincipal(name); {
	case err != nil:
		return nil, err
	case name == api.Anonymous || name == api.Everyone:
		return nil, api.Errorf(api.ErrInvalid, "%q is built in and cannot be a user", name)
	case len(hash) != sha256.Size:
		return nil, api.Errorf(api.ErrInvalid, "the token's hash has %d bytes, and a SHA-256 has %d", len(hash), sha256.Size)
	case m.users[name] != nil:
		return nil, api.Errorf(api.ErrExists, "user %q already exists; remove it first to give it a new token", name)
	case m.tokens[tokenHash(hash)] != nil:
		return nil, api.Errorf(api.ErrExists, "another user has this token")
	case len(m.users) >= maxUsers:
		return nil, api.Errorf(api.ErrOverLimit, "the cell has reached its limit of %d users", maxUsers)
	}
	stored := &record.User{TokenHash: hash}
	m.save(userPrefix+name, stored)
	m.edits++
	m.audit(c.who, "user_added", name, "")
	return &chubbyv1.AddUserResponse{}, m.restoreUser(name, stored)
}

// removeUser does not end the user's sessions, whose holders count on their leases. They are no longer renewed.
func (m *Master) removeUser(c *Call, r *chubbyv1.RemoveUserRequest) (*chubbyv1.RemoveUserResponse, error) {
	if err := m.permitAdmin(c); err != nil {
		return nil, err
	}
	u := m.users[r.GetName()]
	if u == nil {
		return nil, api.Errorf(api.ErrNotFound, "user %.200q does not exist", r.GetName())
	}
	if !m.leases.Clear(m.now.Mono, m.running, []lease.Key{u.key()}) {
		return nil, errBlocked
	}
	m.dropUser(u)
	m.edits++
	m.audit(c.who, "user_removed", u.name, "")
	return &chubbyv1.RemoveUserResponse{}, nil
}

// dropUser needs the user's key to have been cleared.
func (m *Master) dropUser(u *user) {
	u.removed = true
	delete(m.users, u.name)
	delete(m.tokens, u.token)
	m.erase(userPrefix + u.name)
	m.revokeUnreadable(slices.Collect(maps.Values(m.handles)))
	m.doubt("")
	m.recallUnbacked()
	m.restartFollowers(func(f *Follower) bool { return m.stillStands(f.who) != nil })
}

func (m *Master) listUsers(c *Call) (*chubbyv1.ListUsersResponse, error) {
	if err := m.permitAdmin(c); err != nil {
		return nil, err
	}
	return &chubbyv1.ListUsersResponse{Names: slices.Sorted(maps.Keys(m.users))}, nil
}

// backed reports whether a session may be renewed.
func (p *policy) backed(s *session) bool {
	return p.tokenStands(s) && !s.stored.GetEnding() && (!s.carrying || p.allows(api.Proxies, s.principal()))
}

// tokenStands reports whether the token that made a session, if one did, is still valid.
func (p *policy) tokenStands(s *session) bool {
	hash := s.stored.GetTokenHash()
	return len(hash) != sha256.Size || p.tokens[tokenHash(hash)] != nil
}
