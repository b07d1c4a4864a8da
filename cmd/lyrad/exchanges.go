package main

import "context"

// defineExchanges applies the configuration file's exchanges. It can have none yet.
func (a *agent) defineExchanges(context.Context) error { return nil }
