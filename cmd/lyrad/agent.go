package main

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/config"
	"github.com/lyra-mq/lyra/cmd/internal/listen"
	"github.com/lyra-mq/lyra/cmd/internal/version"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// agent is the parts of a running lyrad.
type agent struct {
	config      *config.Config // as at the start
	log         *slog.Logger
	users       *access.Users
	certificate *listen.Certificate // nil without TLS
	descriptors descriptors
	store       *store.Store
	router      *routing.Router
	syncs       syncMetrics
	memory      memoryReleaser
	backups     sync.WaitGroup // the store must outlive them
	frontEnds   []*frontEnd
	cluster     *routing.ClusterConfig
}

// runAgent serves until a signal stops it. It stops the parts in the reverse of
// the order in which it starts them, so nothing is confirmed that is not synced.
func runAgent(cfg *config.Config, log *slog.Logger) (err error) {
	ctx, reloads := handleSignals(log)
	a := &agent{config: cfg, log: log, syncs: newSyncMetrics()}
	if a.users, err = access.NewUsers(cfg.Users); err != nil {
		return err
	}
	a.users.LogTo(log)
	options, err := a.listenOptions()
	if err != nil {
		return err
	}
	if a.cluster, err = a.clusterConfig(); err != nil {
		return err
	}

	a.descriptors = divideDescriptors(openFileLimit(), a.cluster != nil)
	a.store, err = store.Open(store.Options{
		Dir: cfg.DataDir, MinFreeDisk: cfg.MinFreeDisk, MaxOpenFiles: a.descriptors.store, Log: log,
		Failed: func(err error) { exit(1, err) }, Synced: a.synced,
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, a.store.Close()) }()

	a.router, err = routing.Start(routing.Config{
		Store: a.store, Name: cfg.Name, Limits: cfg.Limits, MaxHops: cfg.MaxHops, Users: a.users, Log: log,
		Cluster: a.cluster, ReplaceAfter: cfg.ReplaceAfter,
	})
	if err != nil {
		return err
	}
	defer a.router.Close()

	if err := a.defineExchanges(ctx); err != nil {
		return err
	}
	if err := a.openPorts(options); err != nil {
		return err
	}
	a.logStart()
	a.memory.worked() // loading leaves garbage too
	open, stopServing := context.WithCancelCause(context.WithoutCancel(ctx))
	var serving sync.WaitGroup
	for _, f := range a.frontEnds {
		serving.Go(func() { f.serve(open, f.port) })
	}
	go a.reloadOn(ctx, reloads)
	<-ctx.Done()
	a.router.BeginStop()
	stopServing(context.Cause(ctx))
	serving.Wait()
	a.backups.Wait()
	return nil
}

func (a *agent) synced(records, bytes int, took time.Duration) {
	a.syncs.observe(records, bytes, took)
	a.memory.worked()
}

func (a *agent) logStart() {
	a.warnIfShortOfDescriptors()
	dir, _ := filepath.Abs(a.config.DataDir)
	a.log.Info("lyrad started", "version", version.String(), "name", a.config.Name, "data", dir)
	if a.config.ConsulFlags {
		a.log.Warn("-consul-token and -routing-prefix are ignored: -join does that job now")
	}
	if c := a.cluster; c != nil {
		a.log.Info("listening", "protocol", "cluster", "address", c.Gossip.String(), "peer_address", c.Peer.String())
	}
	for _, f := range a.frontEnds {
		a.log.Info("listening", "protocol", f.protocol, "address", f.port.Addr().String(), "tls", a.config.TLSCert != "")
	}
}
