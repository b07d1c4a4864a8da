package routing

// exchanges is the agent's running exchanges. None can be defined yet.
type exchanges struct{}

func startExchanges(*Router) (*exchanges, error) { return new(exchanges), nil }

func (*exchanges) close() {}
