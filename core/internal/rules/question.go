package rules

import (
	"cmp"
	"errors"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/question"
)

// readTogether answers a proxy's questions, each with the rights of the caller who asked it.
func (m *Master) readTogether(c *Call, r *chubbyv1.ReadRequest) (*chubbyv1.ReadResponse, error) {
	if c.who.via.principal != "" || !m.allows(api.Proxies, c.who.principal) {
		return nil, identity.NotAProxy(c.who.principal)
	}
	if err := question.CheckCount(r); err != nil {
		return nil, err
	}
	refusals, err := m.prepareQuestions(c, r.GetQuestions())
	if err != nil {
		return nil, err
	}
	response, size := &chubbyv1.ReadResponse{}, 0
	for i, q := range r.GetQuestions() {
		if size >= question.AnswerBytes {
			break
		}
		asker, err := m.recognise(question.Asker(q))
		answer := &chubbyv1.Answer{Principal: asker.principal}
		one := &Call{header: c.header, session: c.session, who: actor{asker, c.who.party}, depends: &answer.Depends}
		if err = cmp.Or(err, refusals[i]); err == nil {
			err = m.answerQuestion(one, q, answer)
		}
		if refusal, ok := errors.AsType[*api.Error](err); ok {
			m.auditDenial(one.who, "ReadRequest", err)
			answer.Error, answer.Cacheable = question.Refusal(refusal), refusal.Cacheable
		}
		response.Answers, size = append(response.Answers, answer), size+proto.Size(answer)
	}
	return response, nil
}

func (m *Master) answerQuestion(c *Call, q *chubbyv1.Question, answer *chubbyv1.Answer) error {
	if err := m.admitStranger(c.who); err != nil {
		return err
	}
	if q.GetKind() == chubbyv1.Question_KIND_UNSPECIFIED {
		answer.MayAct, answer.Cacheable = m.allows(api.Proxies, c.who.principal), m.mayCacheRights(c)
		return nil
	}
	if !q.GetUncharged() {
		if err := m.admitRequest(c.who.principal); err != nil {
			return err
		}
	}
	path, err := question.Path(q)
	if err != nil {
		return err
	}
	if path, err = m.canonical(path); err != nil {
		return err
	}
	guard := m.nearest(path).stat().GetAcl().GetRead()
	answer.Acls = []string{guard}
	switch q.GetKind() {
	case chubbyv1.Question_KIND_STAT:
		r, err := m.getStat(c, &chubbyv1.GetStatRequest{Path: path})
		answer.Stat, answer.Cacheable = r.GetStat(), r.GetCacheable()
		return err
	case chubbyv1.Question_KIND_CONTENTS:
		r, err := m.getContentsAndStat(c, &chubbyv1.GetContentsAndStatRequest{Path: path})
		answer.Stat, answer.Contents, answer.Cacheable = r.GetStat(), r.GetContents(), r.GetCacheable()
		return err
	case chubbyv1.Question_KIND_SEQUENCER:
		answer.Check, err = m.checkSequencer(c, &chubbyv1.CheckSequencerRequest{Sequencer: q.GetSubject()})
	default:
		answer.Page, err = m.readDir(c, &chubbyv1.ReadDirRequest{Path: path, After: q.GetAfter(), Limit: q.GetLimit()})
	}
	for _, child := range answer.GetPage().GetEntries() {
		switch list := child.GetStat().GetAcl().GetRead(); {
		case list == guard:
		case m.allows(list, c.who.principal):
			answer.Acls = append(answer.Acls, list)
		default:
			answer.Personal = true
		}
	}
	slices.Sort(answer.Acls)
	answer.Acls, answer.Cacheable = slices.Compact(answer.Acls), cmp.Or(answer.GetPage().GetCacheable(), answer.GetCheck().GetCacheable())
	return err
}
