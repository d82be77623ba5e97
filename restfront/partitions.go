package restfront

import (
	"encoding/base64"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/partition"
)

// In a cell of several partitions, a caller's session is one in each, and its
// handle says where it is. The caller carries both, so any converter will do.

const separator = "."

var errSessionOver = api.Errorf(api.ErrSessionExpired, "the session has expired or is unknown")

// target is where a call goes, and in which session, if any.
type target struct {
	partition int
	session   string
}

// locator finds a call's target among the cell's partitions.
type locator func(links []*link.Link) (target, error)

func (t target) locate([]*link.Link) (target, error) { return t, nil }

func (s *Server) links(r *request) ([]*link.Link, error) {
	return r.client.Links().Await(r.ctx, s.limits.call)
}

func (s *Server) locate(r *request, at locator) (target, error) {
	links, err := s.links(r)
	if err != nil {
		return target{}, err
	}
	return at(links)
}

func (s *Server) targetsOf(r *request, session string) ([]target, error) {
	links, err := s.links(r)
	if err != nil {
		return nil, err
	}
	return targetsOf(session, links)
}

// targetsOf returns the parts of a session. It has none in a partition that was down when it was made.
func targetsOf(session string, links []*link.Link) (targets []target, err error) {
	if len(links) == 1 {
		return []target{{0, session}}, nil
	}
	ids := strings.Split(session, separator)
	for index, id := range ids {
		if id != "" {
			targets = append(targets, target{index, id})
		}
	}
	if len(ids) != len(links) || targets == nil {
		return nil, errSessionOver
	}
	return targets, nil
}

// within returns the part of a session that is in a partition. With no session it has none either.
func within(session string, index int, links []*link.Link) (target, error) {
	if session == "" {
		return target{partition: index}, nil
	}
	targets, err := targetsOf(session, links)
	switch i := slices.IndexFunc(targets, func(t target) bool { return t.partition == index }); {
	case err != nil:
		return target{}, err
	case i >= 0:
		return targets[i], nil
	case links[index].Connected():
		return target{}, api.Errorf(api.ErrSessionExpired, "the session was made while partition %d was down, and cannot be used there; close it and make another", index)
	default:
		return target{}, api.Errorf(api.ErrUnavailable, "partition %d unavailable: it has no master", index)
	}
}

// atNode locates a call about a path. A bad one is left for a master to refuse.
func atNode(session, path string) locator { return atPath(session, path, partition.Of) }

func atChildren(session, path string) locator { return atPath(session, path, partition.OfChildren) }

func atPath(session, path string, of func(rest string, count int) int) locator {
	return func(links []*link.Link) (target, error) {
		_, rest, _ := api.SplitPath(path)
		return within(session, of(rest, len(links)), links)
	}
}

// handle is what a caller's handle stands for.
type handle struct {
	partition int
	id        string
	// directory is set if that has its children in another partition, and twin if a handle there gets their events.
	directory, twin string
}

func (h handle) String() string {
	fields := []string{strconv.Itoa(h.partition), h.id}
	if h.directory != "" {
		fields = append(fields, base64.RawURLEncoding.EncodeToString([]byte(h.directory)), h.twin)
	}
	return strings.Join(fields, separator)
}

// parseHandle takes any other text as the id of a handle in partition 0.
func parseHandle(text string) handle {
	fields := append(strings.Split(text, separator), "", "", "")
	index, err := strconv.ParseUint(fields[0], 10, 8)
	directory, _ := base64.RawURLEncoding.DecodeString(fields[2])
	if h := (handle{int(index), fields[1], string(directory), fields[3]}); err == nil && h.String() == text && utf8.Valid(directory) {
		return h
	}
	return handle{id: text}
}

// handleRequest is any request about a handle.
type handleRequest interface {
	GetSession() string
	GetHandle() string
}

func idOf(in handleRequest) string { return parseHandle(in.GetHandle()).id }

func atHandle(in handleRequest) locator {
	return func(links []*link.Link) (target, error) {
		return within(in.GetSession(), min(parseHandle(in.GetHandle()).partition, len(links)-1), links)
	}
}

// eachAtOnce runs work for all the items together, and returns the first failure.
func eachAtOnce[T any](items []T, work func(i int, item T) error) error {
	if len(items) == 1 {
		return work(0, items[0])
	}
	var all errgroup.Group
	for i, item := range items {
		all.Go(func() error { return work(i, item) })
	}
	return all.Wait()
}
