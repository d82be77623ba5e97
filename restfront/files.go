package restfront

import (
	"context"
	"errors"
	"net/http"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

func (s *Server) getFile(r *request) (response, error) {
	given, err := readPreconditions(r.header)
	if err != nil {
		return response{}, err
	}
	wait, err := readWait(r, given)
	if err != nil {
		return response{}, err
	}
	read := func() (response, error) { return s.readFile(r, given) }
	answer, err := read()
	if wait == 0 || answer.status != http.StatusNotModified {
		return answer, err
	}
	return s.poll(r, wait, read)
}

func (s *Server) readFile(r *request, given preconditions) (response, error) {
	ctx, cancel := s.callContext(r)
	defer cancel()
	file, err := r.client.ReadFile(ctx, r.path)
	if err != nil {
		return response{}, err
	}
	switch tag := etag(file.Stat); {
	case !given.matchHolds(tag):
		return response{}, preconditionFailed(ifMatch, r.path)
	case !given.noneMatchHolds(tag):
		return response{status: http.StatusNotModified, etag: tag}, nil
	default:
		return response{status: http.StatusOK, etag: tag, contentType: "application/octet-stream", body: file.Contents}, nil
	}
}

func (s *Server) putFile(r *request) (response, error) {
	parents, err := r.flag("parents", false)
	if err != nil {
		return response{}, err
	}
	stat, err := s.commit(r, client.Transaction{Do: []client.Operation{{Action: client.Put, Path: r.path, Contents: r.body}}, Parents: parents})
	if err != nil {
		return response{}, err
	}
	status := http.StatusOK
	if stat.GetVersion() == stat.GetInstance() { // Unchanged since its creation.
		status = http.StatusCreated
	}
	answer := jsonResponse(status, stat)
	answer.etag = etag(client.Stat{Instance: stat.GetInstance(), ContentGeneration: stat.GetContentGeneration()})
	return answer, nil
}

func (s *Server) deleteFile(r *request) (response, error) {
	_, err := s.commit(r, client.Transaction{Do: []client.Operation{{Action: client.Remove, Path: r.path}}})
	return response{status: http.StatusNoContent}, err
}

// commit applies t in one step with the request's preconditions and sequencers.
func (s *Server) commit(r *request, t client.Transaction) (*chubbyv1.Stat, error) {
	given, err := readPreconditions(r.header)
	if err != nil {
		return nil, err
	}
	for _, sequencer := range r.header[sequencerHeader] {
		t.Sequencers = append(t.Sequencers, api.Sequencer(sequencer))
	}
	ctx, cancel := s.callContext(r)
	defer cancel()
	if conditions, ok := given.direct(r.path); ok {
		t.If = conditions
		return s.apply(ctx, r, t)
	}
	// Judge the file as it is, and commit on condition that it still is so.
	for {
		stat, err := r.client.Stat(ctx, r.path)
		tag, condition := etag(stat), unchanged(r.path, stat)
		if errors.Is(err, api.ErrNotFound) {
			tag, condition = "", client.Condition{Path: r.path, Absent: true}
		} else if err != nil {
			return nil, err
		}
		if !given.matchHolds(tag) {
			return s.refuse(ctx, r, t, ifMatch)
		}
		if !given.noneMatchHolds(tag) {
			return s.refuse(ctx, r, t, ifNoneMatch)
		}
		t.If = []client.Condition{condition}
		if result, err := s.apply(ctx, r, t); !errors.Is(err, api.ErrConditionFailed) {
			return result, err
		}
	}
}

// refuse fails a write whose precondition does not hold, unless that is because
// an earlier request with its key has succeeded. A commit that cannot succeed finds out.
func (s *Server) refuse(ctx context.Context, r *request, t client.Transaction, header string) (*chubbyv1.Stat, error) {
	if r.key != "" {
		t.If = []client.Condition{{Path: r.path}, {Path: r.path, Absent: true}}
		if stat, err := s.apply(ctx, r, t); !errors.Is(err, api.ErrConditionFailed) {
			return stat, err
		}
	}
	return nil, preconditionFailed(header, r.path)
}
