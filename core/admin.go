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

func (a *adminService) Announce(ctx context.Context, r *chubbyv1.AnnounceRequest) (*chubbyv1.AnnounceResponse, error) {
	return unary[*chubbyv1.AnnounceResponse](ctx, a.service, r)
}

func (a *adminService) Describe(ctx context.Context, r *chubbyv1.DescribeRequest) (*chubbyv1.DescribeResponse, error) {
	t, err := a.service.master()
	if err != nil {
		return nil, err
	}
	description, err := unary[*chubbyv1.DescribeResponse](ctx, a.service, r)
	if err == nil && t.failOver > 0 {
		description.FailOverMs = max(1, t.failOver.Milliseconds())
	}
	return description, err
}

func (a *adminService) GetActivity(ctx context.Context, r *chubbyv1.GetActivityRequest) (*chubbyv1.GetActivityResponse, error) {
	return unary[*chubbyv1.GetActivityResponse](ctx, a.service, r)
}

func (a *adminService) ListSessions(ctx context.Context, r *chubbyv1.ListSessionsRequest) (*chubbyv1.ListSessionsResponse, error) {
	return unary[*chubbyv1.ListSessionsResponse](ctx, a.service, r)
}

func (a *adminService) ListBlockers(ctx context.Context, r *chubbyv1.ListBlockersRequest) (*chubbyv1.ListBlockersResponse, error) {
	return unary[*chubbyv1.ListBlockersResponse](ctx, a.service, r)
}

func (a *adminService) EndSession(ctx context.Context, r *chubbyv1.EndSessionRequest) (*chubbyv1.EndSessionResponse, error) {
	return unary[*chubbyv1.EndSessionResponse](ctx, a.service, r)
}
