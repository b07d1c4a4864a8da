package cluster

import "strings"

// Mailboxes returns the names with a prefix that other agents are known to have, in no order.
func (c *Cluster) Mailboxes(prefix string) (names []string) {
	c.directory.mu.RLock()
	defer c.directory.mu.RUnlock()
	for name := range c.directory.byName {
		if strings.HasPrefix(name, prefix) {
			names = append(names, name)
		}
	}
	return names
}
