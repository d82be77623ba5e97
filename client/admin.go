package client

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"strings"
	"unicode/utf8"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/partition"
)

// Admin manages the local cell's users and quotas. Its caller must be in the ACL "admins".
type Admin struct{ cell *cell }

// Admin returns the administrative calls.
func (c *Client) Admin() Admin { return Admin{c.local} }

// policy returns a place in the partition where users and quotas are changed.
func (a Admin) policy() place {
	return place{cell: a.cell, rest: strings.TrimPrefix(api.ACLDir, api.Root) + "/" + api.Admins}
}

func administer[R any](ctx context.Context, a Admin, send sender[R]) error {
	_, err := withSessionAt(ctx, a.policy(), func(s *session) (R, error) { return write(ctx, s, send) })
	return err
}

// AddUser makes a user and returns its token. The cell gets only the token's
// hash, so a lost token cannot be shown again.
func (a Admin) AddUser(ctx context.Context, name string) (token string, err error) {
	if err := api.CheckPrincipal(name); err != nil {
		return "", err
	}
	token = "chubby_" + rand.Text()
	hash := sha256.Sum256([]byte(token))
	err = administer(ctx, a, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.AddUserResponse, error) {
		return m.Admin().AddUser(ctx, &chubbyv1.AddUserRequest{Call: call, Name: name, TokenHash: hash[:]})
	})
	if err != nil {
		return "", err
	}
	return token, nil
}

// RemoveUser makes a user's token invalid. Its sessions are no longer renewed,
// so their locks are freed as after a crash. ACL files are left as they are.
func (a Admin) RemoveUser(ctx context.Context, name string) error {
	if err := api.CheckPrincipal(name); err != nil {
		return err
	}
	return administer(ctx, a, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.RemoveUserResponse, error) {
		return m.Admin().RemoveUser(ctx, &chubbyv1.RemoveUserRequest{Call: call, Name: name})
	})
}

// Users returns the names that have a token, in order.
func (a Admin) Users(ctx context.Context) ([]string, error) {
	r, err := inquireAny(ctx, a.cell, func(m *link.Master) (*chubbyv1.ListUsersResponse, error) {
		return m.Admin().ListUsers(ctx, &chubbyv1.ListUsersRequest{})
	})
	return r.GetNames(), err
}

// SetQuota replaces the quota of a subtree or a principal. One with no limit is
// removed. What is already over a new limit stays.
func (a Admin) SetQuota(ctx context.Context, quota *chubbyv1.Quota) error {
	if !utf8.ValidString(quota.GetPath()) || !utf8.ValidString(quota.GetPrincipal()) {
		return api.Errorf(api.ErrInvalid, "the quota's path or principal is not valid UTF-8")
	}
	at, err := a.policy().part(ctx, cache.Stat)
	if err != nil {
		return err
	}
	// With no session, so that a full quota of sessions can be lifted. To repeat it does no harm.
	_, inDoubt, err := retry(ctx, at, nil, func(m *link.Master) (*chubbyv1.SetQuotaResponse, error) {
		return m.Admin().SetQuota(ctx, &chubbyv1.SetQuotaRequest{Quota: quota})
	})
	if inDoubt {
		return outcomeUnknown(ctx, err)
	}
	return err
}

// Quotas returns every quota with its use: those of subtrees, then those of principals.
func (a Admin) Quotas(ctx context.Context) ([]*chubbyv1.Quota, error) {
	all, err := inquireAll(ctx, a.cell, func(m *link.Master) (*chubbyv1.ListQuotasResponse, error) {
		return m.Admin().ListQuotas(ctx, &chubbyv1.ListQuotasRequest{})
	})
	if err != nil {
		return nil, err
	}
	return mergeQuotas(all, partition.OfPolicy(len(all))), nil
}
