package namefront

import (
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client/naming"
)

// watchPageBytes is the size at which an update goes on in another message.
const watchPageBytes = 256 << 10

type watchStream = grpc.ServerStreamingServer[chubbyv1.NamesWatchResponse]

func (s *service) Watch(request *chubbyv1.NamesWatchRequest, stream watchStream) error {
	name, err := naming.Canonical(request.GetName())
	if err != nil {
		return err
	}
	watcher, err := s.table.hub.join()
	if err != nil {
		return err
	}
	defer s.table.hub.leave(watcher)
	beat := time.NewTicker(heartbeat)
	defer beat.Stop()
	for first := true; ; first = false {
		update, err := s.update(watcher, name, first)
		if err != nil {
			return err
		}
		if err := sendPages(stream, update); err != nil {
			return err
		}
		select {
		case <-watcher.wake:
		case <-beat.C:
		case <-s.stopping:
			return errStopping()
		case <-stream.Context().Done():
			return stream.Context().Err()
		}
	}
}

// update returns what has happened to name since the watcher's last update.
func (s *service) update(watcher *subscriber, name string, first bool) (*chubbyv1.NamesWatchResponse, error) {
	update := &chubbyv1.NamesWatchResponse{}
	return update, s.table.read(func(names view) {
		changed, reset := s.table.hub.take(watcher)
		update.Snapshot, update.Exists, update.Stale = first || reset, names.Exists(name), names.stale
		if update.GetSnapshot() {
			s.table.hub.subscribe(watcher, name)
			update.Records = names.Records(name)
		}
		for _, name := range changed {
			records := names.Own(name)
			if update.Records = append(update.Records, records...); len(records) == 0 {
				update.Removed = append(update.Removed, name)
			}
		}
	})
}

// sendPages leaves the removed names, which the backlog bounds, to the last page.
func sendPages(stream watchStream, update *chubbyv1.NamesWatchResponse) error {
	records, start, size := update.GetRecords(), 0, 0
	for i, record := range records {
		if size >= watchPageBytes {
			err := stream.Send(&chubbyv1.NamesWatchResponse{
				Snapshot: update.GetSnapshot(), Exists: update.GetExists(), Stale: update.GetStale(),
				Records: records[start:i], More: true,
			})
			if err != nil {
				return err
			}
			start, size = i, 0
		}
		size += proto.Size(record)
	}
	update.Records = records[start:]
	return stream.Send(update)
}
