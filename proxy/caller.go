package proxy

import (
	"context"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/question"
)

// caller is who a call is for, as the master has said.
type caller struct {
	shown     identity.Credentials
	principal string
	mayAct    bool
	// via is what a converter or a child proxy has shown of itself, if that acts for the caller.
	via *identity.Credentials
}

// checkShown refuses what cannot be credentials, and leaves only those that count.
func checkShown(shown identity.Credentials) (identity.Credentials, error) {
	switch {
	case shown.Token != "":
		return identity.Credentials{Token: shown.Token}, identity.CheckToken(shown.Token)
	case shown.Certificate == "":
		return shown, nil
	}
	if err := api.CheckPrincipal(shown.Certificate); err != nil {
		return shown, api.Errorf(api.ErrUnauthenticated, "the certificate names no principal: %s", err.Error())
	}
	return shown, nil
}

func (p *part) identify(ctx context.Context, t *term, shown identity.Credentials) (*caller, error) {
	shown, err := checkShown(shown)
	if err != nil {
		return nil, err
	}
	answer, _, err := p.ask(ctx, t, nil, query{shown: shown})
	if err != nil {
		return nil, err
	}
	if refusal := question.Err(answer); refusal != nil {
		return nil, refusal
	}
	return &caller{shown: shown, principal: answer.GetPrincipal(), mayAct: answer.GetMayAct()}, nil
}

// vouch returns whose call this is, having checked that one who acts for another may.
func (p *part) vouch(ctx context.Context, t *term, from identity.Caller) (identity.Credentials, error) {
	if !from.Acting {
		return from.Own, nil
	}
	switch own, err := p.identify(ctx, t, from.Own); {
	case api.KindOf(err) == api.ErrUnauthenticated:
		return from.For, api.Errorf(api.ErrPermission, "the cell refuses the converter's own credentials: %s", err.Error())
	case err != nil:
		return from.For, err
	case !own.mayAct:
		return from.For, identity.NotAProxy(own.principal)
	}
	return from.For, nil
}

func (p *part) authenticate(ctx context.Context, t *term, from identity.Caller) (*caller, error) {
	shown, err := p.vouch(ctx, t, from)
	if err != nil {
		return nil, err
	}
	who, err := p.identify(ctx, t, shown)
	if err == nil && from.Acting {
		who.via = &from.Own
	}
	return who, err
}

// recall is authenticate within do, for a caller that acts for itself and is in the cache. Otherwise it returns nil.
func (p *part) recall(from identity.Caller) *caller {
	e := p.get(identityPlace(from.Own))
	if e == nil || from.Acting {
		return nil
	}
	return &caller{shown: from.Own, principal: e.answer.GetPrincipal(), mayAct: e.answer.GetMayAct()}
}
