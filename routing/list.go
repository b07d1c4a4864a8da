package routing

import (
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/routing/access"
)

// ListEverywhere is List for the names with a prefix, on this agent and on those
// that it knows of. Each name is there once.
func (s *Session) ListEverywhere(prefix string) []string {
	names := s.List(false)
	if c := s.router.cluster; c != nil {
		names = append(names, c.Mailboxes(prefix)...)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) || !s.user.Has(access.See, name) })
	slices.Sort(names)
	return slices.Compact(names)
}
