package main

import (
	"context"
	"fmt"
)

// defineExchanges applies the configuration file's exchanges.
func (a *agent) defineExchanges(ctx context.Context) error {
	// A signal that comes now is a clean stop a moment later, not a failure to start.
	ctx = context.WithoutCancel(ctx)
	for id, x := range a.config.Exchanges {
		if err := a.router.DefineExchange(ctx, id, x); err != nil {
			return fmt.Errorf("exchange %q: %w", id, err)
		}
	}
	return nil
}
