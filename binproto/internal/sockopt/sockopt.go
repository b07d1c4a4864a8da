// Package sockopt sets the TCP options that package net has no method for. They
// exist on Linux, and are left out elsewhere. It imports nothing of Lyra's.
package sockopt

import (
	"crypto/tls"
	"net"
	"syscall"
	"time"
)

// Dialer returns a dialer whose connections fail once the peer's host has been
// silent for limit. Keep-alive probes cover an idle connection. They are not sent
// while data waits to be acknowledged, which is what TCP_USER_TIMEOUT covers.
func Dialer(limit time.Duration) *net.Dialer {
	const probes = 4
	return &net.Dialer{
		KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: limit / 2, Interval: limit / 2 / probes, Count: probes},
		Control: func(_, _ string, socket syscall.RawConn) error {
			return socket.Control(func(fd uintptr) { setUserTimeout(fd, limit) })
		},
	}
}

// QuickAck has the kernel acknowledge now what conn has received. A server calls
// it before it waits for the rest of a request: a client with Nagle's algorithm
// holds that back until the start is acknowledged, which otherwise takes 40 ms.
func QuickAck(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if tcp, ok := conn.(syscall.Conn); ok {
		if socket, err := tcp.SyscallConn(); err == nil {
			_ = socket.Control(setQuickAck)
		}
	}
}
