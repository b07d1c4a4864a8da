package lineproto

import (
	"slices"
	"strconv"
	"strings"
	"time"
)

// whoPrefix begins the Login.Who of this protocol's connections.
const whoPrefix = "line "

// describe returns the notice of a queue as it is now.
func (c *connection) describe(queue string) string {
	events, _, _ := c.session.Bindings(queue)
	settings, _ := c.session.Settings(queue)
	return notice(queue, events, settings.DeleteWhenUnused)
}

// notice is the arguments with which a client would consume again after a reconnect.
func notice(queue string, events []string, deleteUnused *time.Duration) string {
	// Other protocols can bind a topic that the client would send back as a flag.
	text := strings.Join(append([]string{updateFlag, queue}, slices.DeleteFunc(events, isFlag)...), " ")
	if deleteUnused == nil {
		return text
	}
	if text += " " + deleteUnusedFlag; *deleteUnused == 0 {
		return text
	}
	seconds := strconv.FormatFloat(deleteUnused.Seconds(), 'f', -1, 64)
	if !strings.Contains(seconds, ".") {
		seconds += ".0" // as Python writes a float
	}
	return text + "=" + seconds
}

// notify sends an update to a queue's consumers but except, which may be nil. The
// queue must be locked.
func (s *Server) notify(queue, notice string, except *consumer) {
	s.mu.Lock() // so that a consumer that has been closed gets none
	defer s.mu.Unlock()
	for k := range s.consumers[queue] {
		if k != except {
			k.notify(notice)
		}
	}
}

// changed tells a queue's consumers what another protocol has done to it.
func (s *Server) changed(queue, who string) {
	if strings.HasPrefix(who, whoPrefix) {
		return // the request has the queue locked, and sends its own notices
	}
	defer s.queues.lock(queue)()
	if consumers := s.consumersOf(queue); len(consumers) > 0 {
		s.notify(queue, consumers[0].connection.describe(queue), nil) // any one's session may look at the queue
	}
}
