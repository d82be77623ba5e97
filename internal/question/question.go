// Package question is what both ends of the call Read agree on.
package question

import (
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
)

const (
	// Most is how many questions travel together.
	Most = 256
	// AnswerBytes of answers end a response.
	AnswerBytes = 1 << 20
)

// CheckCount refuses a request with too many questions.
func CheckCount(r *chubbyv1.ReadRequest) error {
	if n := len(r.GetQuestions()); n > Most {
		return api.Errorf(api.ErrTooLarge, "%d questions in one message are over the limit of %d", n, Most)
	}
	return nil
}

// Asker returns what the question's caller has shown.
func Asker(q *chubbyv1.Question) identity.Credentials {
	return identity.Credentials{Token: q.GetToken(), Certificate: q.GetCertificate()}
}

// Path returns the path, as yet unchecked, of the node that a question is about.
func Path(q *chubbyv1.Question) (string, error) {
	switch q.GetKind() {
	case chubbyv1.Question_KIND_STAT, chubbyv1.Question_KIND_CONTENTS, chubbyv1.Question_KIND_LISTING:
		return q.GetSubject(), nil
	case chubbyv1.Question_KIND_SEQUENCER:
		hold, err := api.Sequencer(q.GetSubject()).Hold()
		return hold.Path, err
	default:
		return "", api.Errorf(api.ErrInvalid, "question kind %d is unknown", q.GetKind())
	}
}

// Refusal returns an error as an answer carries it.
func Refusal(err *api.Error) *chubbyv1.Error {
	return &chubbyv1.Error{Kind: string(err.Kind), Message: err.Message, RetryAfterMs: err.RetryAfter.Milliseconds()}
}

// Err returns the error that an answer carries, or nil.
func Err(answer *chubbyv1.Answer) *api.Error {
	refusal := answer.GetError()
	if refusal == nil {
		return nil
	}
	return &api.Error{Kind: api.Kind(refusal.GetKind()), Message: refusal.GetMessage(), RetryAfter: time.Duration(refusal.GetRetryAfterMs()) * time.Millisecond}
}
