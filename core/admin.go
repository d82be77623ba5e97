package core

import (
	"context"

	"github.com/chubby/chubby/api/chubbyv1"
)

// adminService passes the administrative calls to the current term.
type adminService struct {
	chubbyv1.UnimplementedAdminServer
	service *service
}

func (a *adminService) AddUser(ctx context.Context, r *chubbyv1.AddUserRequest) (*chubbyv1.AddUserResponse, error) {
	return unary[*chubbyv1.AddUserResponse](ctx, a.service, r)
}

func (a *adminService) RemoveUser(ctx context.Context, r *chubbyv1.RemoveUserRequest) (*chubbyv1.RemoveUserResponse, error) {
	return unary[*chubbyv1.RemoveUserResponse](ctx, a.service, r)
}

func (a *adminService) ListUsers(ctx context.Context, r *chubbyv1.ListUsersRequest) (*chubbyv1.ListUsersResponse, error) {
	return unary[*chubbyv1.ListUsersResponse](ctx, a.service, r)
}

func (a *adminService) SetQuota(ctx context.Context, r *chubbyv1.SetQuotaRequest) (*chubbyv1.SetQuotaResponse, error) {
	return unary[*chubbyv1.SetQuotaResponse](ctx, a.service, r)
}

func (a *adminService) ListQuotas(ctx context.Context, r *chubbyv1.ListQuotasRequest) (*chubbyv1.ListQuotasResponse, error) {
	return unary[*chubbyv1.ListQuotasResponse](ctx, a.service, r)
}
