package proxy

import (
	"context"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/question"
)

// readTogether serves a child proxy's misses.
func (p *part) readTogether(ctx context.Context, t *term, r *reader, request *chubbyv1.ReadRequest) (*chubbyv1.ReadResponse, error) {
	answers, errs := make([]*chubbyv1.Answer, len(request.GetQuestions())), make([]error, len(request.GetQuestions()))
	var asking sync.WaitGroup
	for i, wire := range request.GetQuestions() {
		asking.Go(func() { answers[i], errs[i] = p.answerChild(ctx, t, r, wire) })
	}
	asking.Wait()
	response, size := &chubbyv1.ReadResponse{}, 0
	for i := 0; i < len(answers) && size < question.AnswerBytes; i++ {
		if errs[i] != nil {
			return nil, errs[i]
		}
		response.Answers, size = append(response.Answers, answers[i]), size+proto.Size(answers[i])
	}
	return response, nil
}

func (p *part) answerChild(ctx context.Context, t *term, r *reader, wire *chubbyv1.Question) (*chubbyv1.Answer, error) {
	shown, err := checkShown(question.Asker(wire))
	q, ok := t.parse(wire, shown)
	if err != nil || !ok {
		return nil, api.Errorf(api.ErrInvalid, "a question has a malformed subject or credentials")
	}
	a, _, err := p.ask(ctx, t, nil, query{shown: shown})
	principal := a.GetPrincipal()
	var depends []string
	if err == nil && a.GetError() == nil {
		a, depends, err = p.ask(ctx, t, r, q)
	}
	own := &chubbyv1.Answer{
		Error: a.GetError(), Cacheable: depends != nil, Depends: depends, Acls: a.GetAcls(), Personal: a.GetPersonal(),
		Principal: principal, MayAct: a.GetMayAct(), Stat: a.GetStat(), Page: a.GetPage(),
	}
	if q.kind == contentsOf {
		own.Contents = a.GetContents()
	}
	if a.GetCheck() != nil {
		own.Check = checked(a, q.sequencer, depends != nil)
	}
	return own, err
}
