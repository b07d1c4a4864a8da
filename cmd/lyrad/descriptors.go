package main

import (
	"fmt"

	"github.com/lyra-mq/lyra/cmd/internal/listen"
)

// descriptors divides the process's limit on open files. The store exits if it
// cannot open a file, so clients get only what the other parts cannot need.
type descriptors struct {
	limit       int
	store       int // tables that it keeps open
	cluster     int
	connections int // of all client ports together
}

// spareDescriptors covers the runtime, the store's logs and compactions, a
// backup, and reading the certificate.
const spareDescriptors = 48

func divideDescriptors(limit int, clustered bool) descriptors {
	d := descriptors{limit: limit, store: min(max(limit/4, 32), 1000)}
	if clustered {
		d.cluster = min(limit/4, 1024)
	}
	return d
}

const raiseTheLimit = "raise it with LimitNOFILE or ulimit -n"

// connectionBudget returns what is left for the client ports.
func (a *agent) connectionBudget(ports int) (*listen.Budget, error) {
	d := a.descriptors
	budget, err := listen.NewBudget(d.limit-d.store-d.cluster-spareDescriptors, ports, a.config.MaxConnections)
	if err != nil {
		return nil, fmt.Errorf("the limit of %d open files is too low: %w; %s", d.limit, err, raiseTheLimit)
	}
	a.descriptors.connections = budget.Connections()
	return budget, nil
}

func (a *agent) warnIfShortOfDescriptors() {
	if d, ports := a.descriptors, len(a.frontEnds); ports > 0 && d.connections/ports < a.config.MaxConnections {
		a.log.Warn("the limit on open files is too low for -max-connections on every port; "+raiseTheLimit,
			"limit", d.limit, "max_connections", a.config.MaxConnections, "connections_in_all", d.connections)
	}
}
