package store

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/core/internal/record"
)

// The master asks its questions through the log, and the replicas answer through
// it. So an answer proves that its replica has applied all that came before the
// question, every replica meets a question at the same point in its data, and
// only members can take part.
const (
	questionPrefix = "question/"
	answerPrefix   = "answer/"

	listenEvery  = 100 * time.Millisecond
	collectEvery = 20 * time.Millisecond
	// writeTimeout is for a write that nobody waits for.
	writeTimeout = 2 * time.Second
)

// Topic is what a question is about.
type Topic string

const (
	// Roll asks only for an answer.
	Roll Topic = "roll"
	// Checksum asks for the hash of all that was stored when the question was.
	Checksum Topic = "checksum"
	// Defragment asks a replica to give its database's free space back to the disk.
	Defragment Topic = "defragment"
)

var topics = []Topic{Roll, Checksum, Defragment}

// Answers are by member.
type Answers map[ID]*record.Answer

// Ask asks one member, or with 0 all, and collects answers until enough says so.
func (s *Store) Ask(ctx context.Context, topic Topic, member ID, enough func(Answers) bool) (Answers, error) {
	if err := take(ctx, s.asking[topic]); err != nil {
		return nil, err
	}
	defer func() { <-s.asking[topic] }()
	if topic == Checksum {
		if err := take(ctx, s.compacting); err != nil {
			return nil, err
		}
		defer func() { <-s.compacting }()
	}
	question := &record.Question{Nonce: rand.Uint64(), Member: uint64(member)} //nolint:gosec // It need only differ.
	value, err := proto.Marshal(question)
	if err != nil {
		return nil, err
	}
	key, prefix := questionPrefix+string(topic), answerPrefix+string(topic)+"/"
	asked, err := s.server.Txn(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{remove(prefix, endOf(prefix)), put(key, value)}})
	if err != nil {
		return nil, err
	}
	// So that a replica that comes back later does no needless work. Failing this, the next epoch withdraws it.
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), writeTimeout)
		defer cancel()
		_, _ = s.server.Txn(ctx, &pb.TxnRequest{Compare: writtenAt(key, asked.GetHeader().GetRevision()), Success: []*pb.RequestOp{remove(key, "")}})
	}()
	ticker := time.NewTicker(collectEvery)
	defer ticker.Stop()
	for answers := (Answers{}); ; {
		r, err := s.local(ctx, prefix, endOf(prefix))
		if err != nil {
			return nil, err
		}
		for _, kv := range r.GetKvs() {
			if answer := new(record.Answer); proto.Unmarshal(kv.GetValue(), answer) == nil && answer.GetNonce() == question.GetNonce() {
				answers[parseID(strings.TrimPrefix(string(kv.GetKey()), prefix))] = answer
			}
		}
		if enough(answers) {
			return answers, nil
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-ticker.C:
		}
	}
}

// Listen answers the master's questions until ctx ends.
func (s *Store) Listen(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	waiting := map[string]chan *mvccpb.KeyValue{}
	for _, topic := range topics {
		questions := make(chan *mvccpb.KeyValue)
		defer close(questions)
		waiting[questionPrefix+string(topic)] = questions
		workers.Go(func() {
			var answered int64
			for kv := range questions {
				if kv.GetModRevision() != answered && s.answer(ctx, topic, kv) == nil {
					answered = kv.GetModRevision()
				}
			}
		})
	}
	ticker := time.NewTicker(listenEvery)
	defer ticker.Stop()
	for seeded := !s.restored; ; {
		seeded = seeded || s.dropSeed(ctx)
		r, _ := s.local(ctx, questionPrefix, endOf(questionPrefix)) // Tried again at the next tick.
		for _, kv := range r.GetKvs() {
			select {
			case waiting[string(kv.GetKey())] <- kv:
			default: // Busy with that topic, or it is a later version's.
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (s *Store) answer(ctx context.Context, topic Topic, asked *mvccpb.KeyValue) error {
	question := &record.Question{}
	if err := proto.Unmarshal(asked.GetValue(), question); err != nil || question.GetMember() != 0 && ID(question.GetMember()) != s.ID() {
		return err
	}
	if err := s.stillAsked(ctx, asked); err != nil {
		return err
	}
	answer := &record.Answer{Nonce: question.GetNonce(), Version: s.config.Version}
	var failure error
	switch topic {
	case Checksum:
		answer.Checksum, _, failure = s.hash(ctx, asked.GetModRevision(), hashPage)
	case Defragment:
		failure = s.defragment()
	}
	if failure != nil {
		answer.Failure = strings.ToValidUTF8(failure.Error(), "?")
	}
	backend := s.server.Backend()
	answer.DatabaseBytes, answer.DatabaseUsedBytes = backend.Size(), backend.SizeInUse()
	value, err := proto.Marshal(answer)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	return s.write(ctx, put(answerPrefix+string(topic)+"/"+s.ID().String(), value))
}

// stillAsked keeps a replica that is catching up from acting on an old question.
func (s *Store) stillAsked(ctx context.Context, asked *mvccpb.KeyValue) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	if err := s.server.LinearizableReadNotify(ctx); err != nil {
		return err
	}
	r, err := s.local(ctx, string(asked.GetKey()), "")
	if err == nil && (len(r.GetKvs()) == 0 || r.GetKvs()[0].GetModRevision() != asked.GetModRevision()) {
		return errors.New("the question has been withdrawn")
	}
	return err
}
