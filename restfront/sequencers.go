package restfront

import (
	"net/http"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

func (s *Server) checkSequencer(r *request) (response, error) {
	var question chubbyv1.CheckSequencerRequest
	if err := r.decode(&question); err != nil {
		return response{}, err
	}
	if question.GetCall() != nil {
		return response{}, api.Errorf(api.ErrInvalid, `unknown field "call"; this route takes {"sequencer": "..."}`)
	}
	ctx, cancel := s.callContext(r)
	defer cancel()
	valid, err := r.client.CheckSequencer(ctx, api.Sequencer(question.GetSequencer()))
	if err != nil {
		return response{}, err
	}
	return jsonResponse(http.StatusOK, &chubbyv1.CheckSequencerResponse{Valid: valid}, "cacheable", "digests"), nil
}
