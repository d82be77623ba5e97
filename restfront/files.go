package restfront

import (
	"errors"
	"net/http"

	"github.com/chubby/chubby/api"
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
	parents := r.query.Get("parents")
	if r.query.Has("parents") && parents != "true" && parents != "false" {
		return response{}, api.Errorf(api.ErrInvalid, "parents is %.100q, and must be true or false", parents)
	}
	result, err := s.commit(r, client.Transaction{
		Do:      []client.Operation{{Action: client.Put, Path: r.path, Contents: r.body}},
		Parents: parents == "true",
	})
	if err != nil {
		return response{}, err
	}
	stat, status := result.Stats[0], http.StatusOK
	if stat.ContentGeneration == 1 {
		status = http.StatusCreated
	}
	answer := jsonResponse(status, statMessage(stat))
	answer.etag = etag(stat)
	return answer, nil
}

func (s *Server) deleteFile(r *request) (response, error) {
	_, err := s.commit(r, client.Transaction{Do: []client.Operation{{Action: client.Remove, Path: r.path}}})
	return response{status: http.StatusNoContent}, err
}

// commit applies t in one step with the request's preconditions and sequencers.
func (s *Server) commit(r *request, t client.Transaction) (client.Committed, error) {
	given, err := readPreconditions(r.header)
	if err != nil {
		return client.Committed{}, err
	}
	for _, sequencer := range r.header[sequencerHeader] {
		t.Sequencers = append(t.Sequencers, api.Sequencer(sequencer))
	}
	ctx, cancel := s.callContext(r)
	defer cancel()
	if conditions, ok := given.direct(r.path); ok {
		t.If = conditions
		return r.client.Commit(ctx, t)
	}
	// Judge the file as it is, and commit on condition that it still is so.
	for {
		stat, err := r.client.Stat(ctx, r.path)
		tag, condition := etag(stat), unchanged(r.path, stat)
		if errors.Is(err, api.ErrNotFound) {
			tag, condition = "", client.Condition{Path: r.path, Absent: true}
		} else if err != nil {
			return client.Committed{}, err
		}
		if !given.matchHolds(tag) {
			return client.Committed{}, preconditionFailed(ifMatch, r.path)
		}
		if !given.noneMatchHolds(tag) {
			return client.Committed{}, preconditionFailed(ifNoneMatch, r.path)
		}
		t.If = []client.Condition{condition}
		if result, err := r.client.Commit(ctx, t); !errors.Is(err, api.ErrConditionFailed) {
			return result, err
		}
	}
}
