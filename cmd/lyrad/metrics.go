package main

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// syncMetrics are the only ones that are counted as they happen. The rest are
// read from the router at each scrape, and cost the message path nothing.
type syncMetrics struct{ seconds, records, bytes prometheus.Histogram }

func newSyncMetrics() syncMetrics {
	histogram := func(name, help string, first, factor float64, buckets int) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "lyra_" + name, Help: help, Buckets: prometheus.ExponentialBuckets(first, factor, buckets),
		})
	}
	return syncMetrics{
		histogram("sync_seconds", "Time to write and sync one group commit.", 0.00005, 2, 18),
		histogram("sync_batch_records", "Records in one group commit.", 1, 2, 15),
		histogram("sync_batch_bytes", "Bytes in one group commit.", 256, 4, 10),
	}
}

func (m syncMetrics) observe(records, bytes int, took time.Duration) {
	m.seconds.Observe(took.Seconds())
	m.records.Observe(float64(records))
	m.bytes.Observe(float64(bytes))
}

func (a *agent) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(a.syncs.seconds, a.syncs.records, a.syncs.bytes, agentCollector{a},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
}

type agentCollector struct{ *agent }

// Describe sends nothing, which makes this an unchecked collector: its series vary.
func (agentCollector) Describe(chan<- *prometheus.Desc) {}

type sink chan<- prometheus.Metric

// gauge returns a function that sends a sample, with a value for each label.
func (s sink) gauge(name, help string, labels ...string) func(float64, ...string) {
	desc := prometheus.NewDesc("lyra_"+name, help, labels, nil)
	return func(value float64, labelValues ...string) {
		s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labelValues...)
	}
}

func (s sink) counter(name, help string, value uint64) {
	s <- prometheus.MustNewConstMetric(prometheus.NewDesc("lyra_"+name+"_total", help, nil, nil), prometheus.CounterValue, float64(value))
}

func (a agentCollector) Collect(out chan<- prometheus.Metric) {
	s, figures := sink(out), a.router.Figures()
	s.mailboxes(figures.Mailboxes, a.config.MetricsMailboxes)
	s.totals(figures)
	s.agents(figures.Agents)
	s.replicas(figures.Replicas)
	s.gauge("bindings", "Topic bindings of this agent's mailboxes.")(float64(figures.Bindings))
	s.gauge("consumer_buffer_bytes", "Messages that wait in memory to be written to consumers.")(float64(figures.InHand))

	connections := s.gauge("connections", "Open client connections.", "protocol")
	for _, f := range a.frontEnds {
		connections(float64(f.port.Connections()), f.protocol)
	}
	if free, known := a.store.FreeDisk(); known {
		s.gauge("disk_free_bytes", "Free space on the data directory's file system.")(float64(free))
	}
	s.gauge("disk_floor_bytes", "Free space below which puts are refused.")(float64(a.config.MinFreeDisk))
}

// mailboxes gives series of their own to the fullest, up to a limit.
func (s sink) mailboxes(all []actors.Stats, limit int) {
	// Outboxes are counted by agent.
	all = slices.DeleteFunc(all, func(m actors.Stats) bool { return m.Settings.Transit && m.Name != mailbox.Undeliverable })
	if len(all) > limit {
		slices.SortFunc(all, func(a, b actors.Stats) int {
			return cmp.Or(cmp.Compare(b.Messages(), a.Messages()), cmp.Compare(a.Name, b.Name))
		})
	}
	depth := s.gauge("mailbox_messages", "Messages in a mailbox, by state.", "mailbox", "state")
	age := s.gauge("mailbox_oldest_age_seconds", "Time since the put of a mailbox's oldest message.", "mailbox")
	var sum mailbox.Counts
	for i, m := range all {
		sum.Ready, sum.Leased, sum.Delayed = sum.Ready+m.Ready, sum.Leased+m.Leased, sum.Delayed+m.Delayed
		sum.Waiters += m.Waiters
		if i < limit {
			byState(depth, m.Counts, m.Name)
			age(m.OldestAge.Seconds(), m.Name)
		}
	}
	byState(s.gauge("messages", "Messages in all mailboxes, by state.", "state"), sum)
	s.gauge("mailboxes", "Mailboxes on this agent, without outboxes.")(float64(len(all)))
	s.gauge("mailboxes_without_series", "Mailboxes left out by -metrics-mailboxes.")(float64(max(len(all)-limit, 0)))
	s.gauge("waiters", "Waiting takes and consumers.")(float64(sum.Waiters))
}

func byState(send func(float64, ...string), c mailbox.Counts, labels ...string) {
	for state, n := range map[mailbox.Phase]int{mailbox.Ready: c.Ready, mailbox.Leased: c.Leased, mailbox.Delayed: c.Delayed} {
		send(float64(n), append(labels, string(state))...)
	}
}

func (s sink) totals(f routing.Figures) {
	s.counter("puts", "Messages stored in mailboxes.", f.Totals.Puts)
	s.counter("takes", "Deliveries.", f.Totals.Takes)
	s.counter("acks", "Messages acked or removed by ID.", f.Totals.Acks)
	s.counter("nacks", "Deliveries nacked.", f.Totals.Nacks)
	s.counter("redeliveries", "Deliveries after a message's first.", f.Totals.Redeliveries)
	s.counter("lease_timeouts", "Leases that ran out.", f.Totals.Timeouts)
	s.counter("expired", "Messages that retention removed.", f.Totals.Expired)
	s.counter("dead_letters", "Messages moved to a dead-letter mailbox.", f.Totals.DeadLetters)
	s.counter("peer_sent", "Messages that other agents have stored for this one.", f.Sent)
	s.counter("peer_received", "Messages stored for other agents.", f.Received)
}

func (s sink) agents(agents []routing.Agent) {
	states, outgoing := map[string]int{"alive": 0, "dead": 0, "left": 0}, map[string]int{} // names may repeat
	for _, a := range agents {
		if !a.Self {
			states[a.State]++
			outgoing[a.Name] += a.Outbox
		}
	}
	peers := s.gauge("peers", "Other agents, by state.", "state")
	for state, n := range states {
		peers(float64(n), state)
	}
	outbox := s.gauge("outbox_messages", "Messages that wait here for another agent.", "agent")
	for name, n := range outgoing {
		outbox(float64(n), name)
	}
}

// replicas sends nothing until there are holders.
func (s sink) replicas(r routing.Replicas) {
	if r.Shards == 0 {
		return
	}
	s.gauge("replica_copies_missing", "Copies of shards that are not on a live agent, or not caught up.")(float64(r.CopiesMissing))
	s.gauge("replica_shards_without_leader", "Shards for which this agent knows no leader.")(float64(r.ShardsWithoutLeader))
	copies := s.gauge("replica_copies", "Shards of which a holder has a copy.", "agent")
	leaders := s.gauge("replica_leaders", "Shards that a holder leads.", "agent")
	lag := s.gauge("replica_lag_entries", "Committed log entries that a holder is not known to have.", "agent")
	for _, h := range r.Holders {
		copies(float64(h.Copies), h.Name)
		leaders(float64(h.Leaders), h.Name)
		lag(float64(h.Lag), h.Name)
	}
	s.counter("replica_elections", "Elections that this agent has won.", r.Elections)
	s.counter("replica_snapshot_sent_bytes", "Bytes of snapshots sent to other holders.", r.SnapshotBytesSent)
	s.counter("replica_snapshot_received_bytes", "Bytes of snapshots received from leaders.", r.SnapshotBytesReceived)
}
