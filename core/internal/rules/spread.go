package rules

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/lease"
)

// The policy is ACL files, users and quotas. It is changed in one partition, and
// each of the others stores a copy, so that no call needs that one to be up. A
// change is answered only when it is in force everywhere.

// maxUnspread bounds the answers that wait for a partition to get the policy.
const maxUnspread = 10_000

type spreading struct {
	// edits counts this master's changes of the policy, and spread has for each other partition one more than it is known to have.
	edits  uint64
	spread map[int]uint64
	unsent []unsent
	// stamp is that of this partition's copy.
	stamp *record.Stamp
}

// unsent is an answer that waits until all partitions have so many edits.
type unsent struct {
	edits uint64
	send  func()
}

// PolicyEdits rises whenever the other partitions need the policy again.
func (m *Master) PolicyEdits() uint64 { return m.edits }

// Policy returns what the other partitions should have. It may show what is not yet durable: see WhenSafe.
func (m *Master) Policy() *record.Policy {
	p := &record.Policy{Stamp: &record.Stamp{Source: m.id, Epoch: m.config.Epoch, Serial: m.edits}, Records: m.usersAndQuotas()}
	m.nodes[api.ACLDir].eachChild("", func(file *node) bool {
		p.Records = append(p.Records, &record.Record{Key: copyPrefix + file.path, Value: file.state.GetContents()})
		return true
	})
	return p
}

// Spread says that a partition has adopted the policy with this stamp.
func (m *Master) Spread(now Now, to int, stamp *record.Stamp) {
	m.enter(now)
	if m.spread == nil {
		m.spread = map[int]uint64{}
	}
	m.spread[to] = stamp.GetSerial() + 1
	for len(m.unsent) > 0 && m.isSpread(m.unsent[0].edits) {
		m.unsent[0].send()
		m.unsent[0], m.unsent = unsent{}, m.unsent[1:]
	}
}

func (m *Master) isSpread(edits uint64) bool {
	for other := range m.config.Place.Others {
		if m.spread[other] <= edits {
			return false
		}
	}
	return true
}

// afterSpread returns the reply of a changing call, held back if that may have
// changed the policy. So is that of a copy of it, even under a later master.
func (m *Master) afterSpread(c *Call, request proto.Message, reply Reply) Reply {
	if place := m.config.Place; place.Whole() || !place.HoldsPolicy() {
		return reply
	}
	paths, _ := m.subjects(c, request)
	if !changesPolicy(request) && (!mayWrite(request) || !slices.ContainsFunc(paths, isACL)) {
		return reply
	}
	return func(response proto.Message, err error) {
		switch {
		case err != nil || m.isSpread(m.edits):
			reply(response, err)
		case len(m.unsent) >= maxUnspread:
			reply(nil, api.Errorf(api.ErrInternal, "the change has been made, but is not yet in force in every partition, and %d others wait for that", maxUnspread))
		default:
			m.unsent = append(m.unsent, unsent{m.edits, func() { reply(response, nil) }})
		}
	}
}

// mayWrite reports whether a changing call can create, write or delete a file.
func mayWrite(request proto.Message) bool {
	switch r := request.(type) {
	case *chubbyv1.OpenRequest:
		return r.GetCreation() != chubbyv1.Creation_CREATION_UNSPECIFIED
	case *chubbyv1.CommitRequest:
		return len(r.GetOperations()) > 0
	case *chubbyv1.AcquireRequest:
		return r.Contents != nil
	case Try:
		return r.Contents != nil
	case *chubbyv1.ReleaseRequest:
		return r.Contents != nil
	case *chubbyv1.SetContentsRequest, *chubbyv1.DeleteRequest:
		return true
	}
	return false
}

// wanted is a policy that has been read.
type wanted struct {
	files  map[string][]byte // by ACL name
	users  map[string]*record.User
	quotas map[string]*chubbyv1.Amounts
}

func readPolicy(p *record.Policy) (w wanted, err error) {
	w = wanted{map[string][]byte{}, map[string]*record.User{}, map[string]*chubbyv1.Amounts{}}
	for _, r := range p.GetRecords() {
		if name, ok := strings.CutPrefix(r.GetKey(), copyPrefix+api.ACLDir+"/"); ok {
			w.files[name] = r.GetValue()
		} else if name, ok := strings.CutPrefix(r.GetKey(), userPrefix); ok {
			w.users[name] = &record.User{}
			err = cmp.Or(err, proto.Unmarshal(r.GetValue(), w.users[name]), checkUser(w.users[name]))
		} else if name, ok := strings.CutPrefix(r.GetKey(), quotaPrefix); ok {
			w.quotas[name] = &chubbyv1.Amounts{}
			err = cmp.Or(err, proto.Unmarshal(r.GetValue(), w.quotas[name]))
		} else {
			return w, api.Errorf(api.ErrInvalid, "the policy has a record that this version does not know")
		}
	}
	return w, err
}

// Adopt makes a policy this partition's copy, unless it has a later one, and has reply called when that is in force.
func (m *Master) Adopt(now Now, p *record.Policy, reply Reply) {
	w, err := readPolicy(p)
	m.serveNeighbour(now, reply, func() (*record.Report, error) {
		switch own, given := m.stamp, p.GetStamp(); {
		case err != nil:
			return nil, err
		case m.config.Place.HoldsPolicy() || own != nil && own.GetSource() != given.GetSource():
			return nil, api.Errorf(api.ErrConditionFailed, "the policy is not from the partition that this one was founded with; restore the whole cell from a backup")
		case cmp.Or(cmp.Compare(own.GetEpoch(), given.GetEpoch()), cmp.Compare(own.GetSerial(), given.GetSerial())) >= 0:
			return &record.Report{}, nil
		}
		if !m.adopt(w) {
			return nil, errBlocked
		}
		m.stamp = p.GetStamp()
		m.save(stampKey, m.stamp)
		return &record.Report{}, nil
	})
}

func (m *Master) adopt(w wanted) bool {
	var changed []string
	var removed []*user
	var stale []lease.Key
	for _, name := range union(m.lists, w.files) {
		contents, exists := w.files[name]
		if list, _ := parseACL(contents); exists != (m.lists[name] != nil) || !maps.Equal(list, m.lists[name]) {
			changed, stale = append(changed, name), append(stale, lease.Key{Path: aclPath(name)})
		}
	}
	for _, name := range sortedKeys(m.users) {
		if u := m.users[name]; !bytes.Equal(u.token[:], w.users[name].GetTokenHash()) {
			removed, stale = append(removed, u), append(stale, u.key())
		}
	}
	if len(stale) > 0 && !m.leases.Clear(m.now.Mono, m.running, stale) {
		return false
	}
	for _, u := range removed {
		m.dropUser(u)
	}
	for _, name := range changed {
		contents, exists := w.files[name]
		m.copyACL(&chubbyv1.Change{Path: aclPath(name), Contents: contents, Written: exists, Deleted: !exists})
		m.endStep()
	}
	for _, name := range sortedKeys(w.users) {
		if m.users[name] == nil {
			m.save(userPrefix+name, w.users[name])
			_ = m.restoreUser(name, w.users[name]) // readPolicy has checked it.
		}
	}
	for _, name := range union(m.quotas.limits, w.quotas) {
		if !proto.Equal(m.quotas.limits[name], w.quotas[name]) {
			m.replaceQuota(name, w.quotas[name])
		}
	}
	return true
}

func union[A, B any](a map[string]A, b map[string]B) []string {
	return slices.Compact(slices.Sorted(slices.Values(append(sortedKeys(a), sortedKeys(b)...))))
}

// copyACL takes a version, so that no follower resumes across the change.
func (m *Master) copyACL(change *chubbyv1.Change) {
	m.version++
	change.Stat = &chubbyv1.Stat{Version: m.version}
	old := m.lists[nameOf(change.GetPath())]
	m.notePolicy(nil, change)
	m.record(&record.Record{Key: copyPrefix + change.GetPath(), Value: marshal(change), Deleted: change.GetDeleted()})
	m.announce(change)
	m.review(change, "", old)
}

func (m *Master) restoreCopy(path string, change *chubbyv1.Change) error {
	m.notePolicy(nil, &chubbyv1.Change{Path: path, Contents: change.GetContents()})
	return nil
}

func (m *Master) restoreStamp(_ string, stamp *record.Stamp) error {
	m.stamp = stamp
	return nil
}
