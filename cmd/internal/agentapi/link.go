package agentapi

import (
	"context"
	"io"
	"net"
	"syscall"
	"time"
)

// These limits make a request fail within a minute of the link's death.
const (
	dialTimeout = 10 * time.Second
	// deadLinkTimeout is how long the agent's host may leave data or keep-alive probes unacknowledged.
	deadLinkTimeout = 20 * time.Second
	// silenceTimeout is how long the agent may be silent, beyond a wait that was
	// asked of it. It covers what TCP cannot see: a frozen agent, or a dead link behind a proxy.
	silenceTimeout = 40 * time.Second
)

// Dialer returns a dialer whose connections fail soon after their link dies, idle or not.
func Dialer() *net.Dialer {
	const probes = 3
	interval := deadLinkTimeout / (probes + 1)
	return &net.Dialer{
		Timeout:         dialTimeout,
		KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: interval, Interval: interval, Count: probes},
		Control: func(_, _ string, socket syscall.RawConn) error {
			// A system that refuses the option is left with silenceTimeout.
			return socket.Control(func(fd uintptr) { _ = limitRetransmission(fd, deadLinkTimeout) })
		},
	}
}

// watchdog cancels a request that makes no progress. Unlike a deadline, it lets
// a large body take as long as a slow link needs.
type watchdog struct {
	timer  *time.Timer
	cancel context.CancelCauseFunc
}

// watch returns the context for a request whose answer may rightly take as long as wait.
func watch(ctx context.Context, wait time.Duration) (context.Context, watchdog) {
	ctx, cancel := context.WithCancelCause(ctx)
	limit := max(wait, wait+silenceTimeout) // The sum may overflow.
	return ctx, watchdog{time.AfterFunc(limit, func() { cancel(context.DeadlineExceeded) }), cancel}
}

func (w watchdog) stop() {
	w.timer.Stop()
	w.cancel(nil)
}

// watchedUpload is a request's body. Each read means that the part before was sent.
type watchedUpload struct {
	io.ReadCloser
	watchdog watchdog
}

func (u watchedUpload) Read(p []byte) (int, error) {
	u.watchdog.timer.Reset(silenceTimeout)
	return u.ReadCloser.Read(p)
}

// watchedDownload is a response's body. Only the time within a read counts as the agent's silence.
type watchedDownload struct {
	body     io.ReadCloser
	watchdog watchdog
}

func (d watchedDownload) Read(p []byte) (int, error) {
	d.watchdog.timer.Reset(silenceTimeout)
	defer d.watchdog.timer.Stop()
	return d.body.Read(p)
}

func (d watchedDownload) Close() error {
	defer d.watchdog.stop()
	return d.body.Close()
}
