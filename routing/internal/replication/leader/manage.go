package leader

import (
	"errors"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// announce answers a change of the catalog once it is durable and the other agents
// know of it, so that what the client does next works through any of them.
func (s *session) announce(request *protocol.Request, results protocol.Results, err error) {
	if err != nil {
		s.done(request)(err)
		return
	}
	s.leader.catalog.await(func(err error) { s.answer(request, protocol.Reply{Results: &results}, err) })
}

func (s *session) declare(request *protocol.Request) {
	args := request.Args
	if args.Settings == nil || mailbox.IsSystem(args.Name) {
		s.done(request)(errIncomplete)
		return
	}
	if args.Converting {
		s.convert(request)
		return
	}
	_, created, err := s.leader.registry.Declare(args.Name, *args.Settings, nil)
	s.announce(request, protocol.Results{Changed: created}, err)
}

// convert is declare for the name of a local mailbox. If it makes the mailbox, puts wait for converted.
func (s *session) convert(request *protocol.Request) {
	l, args := s.leader, request.Args
	if l.registry.Lookup(args.Name) == nil {
		if err := l.log.CheckRoom(1); err != nil { // The messages could neither move nor be taken.
			s.done(request)(err)
			return
		}
	}
	l.converting.Lock()
	wasOpen := l.gates.shut(args.Name, s.client.Identity()) // before any agent can have heard of the mailbox
	m, created, err := l.registry.Declare(args.Name, *args.Settings, nil)
	if created {
		m.KeepInUse() // for the local mailbox's consumers
	} else if wasOpen && (err != nil || !request.Resent) { // The first try may have made it.
		l.gates.beginOpening(args.Name, s.client.Identity())
	}
	l.converting.Unlock()
	l.gates.serveWaiting(args.Name) // What it lets through may come back here, for the lock.
	s.announce(request, protocol.Results{Changed: created}, err)
}

func (s *session) keepInUse(m *actors.Mailbox, request *protocol.Request) {
	m.KeepInUse()
	s.done(request)(nil)
}

func (s *session) converted(m *actors.Mailbox, request *protocol.Request) {
	s.leader.gates.open(m.Name(), s.client.Identity())
	s.done(request)(nil)
}

var errConflict = errors.New("the settings have changed meanwhile")

func (s *session) configure(m *actors.Mailbox, request *protocol.Request) {
	args := request.Args
	if args.Settings == nil || args.Old == nil {
		s.done(request)(errIncomplete)
		return
	}
	var results protocol.Results
	err := s.leader.registry.Configure(m, func(settings *mailbox.Settings) error {
		if !protocol.SameSettings(settings, args.Old) && !protocol.SameSettings(settings, args.Settings) {
			results.Settings = new(*settings)
			return errConflict
		}
		*settings = *args.Settings
		return nil
	}, nil)
	if errors.Is(err, errConflict) {
		err = nil
	} else if err == nil {
		s.leader.catalog.configured(m)
	}
	s.announce(request, results, err)
}

// abandon leaves the mailboxes that send their dead letters here to the asking agent, which knows those of all shards.
func (s *session) abandon(m *actors.Mailbox, request *protocol.Request) {
	s.announce(request, protocol.Results{}, s.leader.registry.Abandon(m, actors.KeepReferrers, nil))
}

func (s *session) rebind(m *actors.Mailbox, request *protocol.Request) {
	if request.Args.Edit == nil {
		s.done(request)(errIncomplete)
		return
	}
	changed, err := s.leader.catalog.rebind(m, *request.Args.Edit)
	s.announce(request, protocol.Results{Changed: changed}, err)
}
