package routing

// Watch has changed called when a session has changed a local mailbox's literal
// bindings or its DeleteWhenUnused, with that session's Login.Who. It is for a
// protocol whose clients declare both again when they reconnect. changed runs on
// the goroutine of the request, with none of the router's locks held.
func (r *Router) Watch(changed func(name, who string)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watchers = append(r.watchers, changed)
}

func (s *Session) tellWatchers(name string) {
	r := s.router
	r.mu.Lock()
	watchers := r.watchers
	r.mu.Unlock()
	for _, changed := range watchers {
		changed(name, s.who)
	}
}

func samePointee[T comparable](a, b *T) bool { return a == b || a != nil && b != nil && *a == *b }
