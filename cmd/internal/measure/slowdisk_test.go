package measure

import (
	"fmt"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/lyra-mq/lyra/lineproto"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
)

// BenchmarkSlowSync runs the cycle on a disk whose every sync takes 2 ms longer, as a cloud disk's does.
func BenchmarkSlowSync(b *testing.B) {
	for _, clients := range []int{1, 4, 16, 64, 256} {
		b.Run(fmt.Sprint(clients), func(b *testing.B) {
			port := serveLines(b, errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData {
					time.Sleep(2 * time.Millisecond)
				}
				return nil
			})))
			lyraLine.createOn(b, port)
			rate, p99 := load{clients: clients, window: 1}.timedCycles(b, []int{port}, lyraLine, eachTurn)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(rate, "cycles/s")
			b.ReportMetric(p99.Seconds()*1000, "ms-p99")
		})
	}
}

// serveLines serves the line protocol from this process, so that the store can be given a file system.
func serveLines(b *testing.B, fs vfs.FS) (port int) {
	disk, err := store.Open(store.Options{Dir: b.TempDir(), FS: fs})
	if err != nil {
		b.Fatal(err)
	}
	router, err := routing.Start(routing.Config{Store: disk, Limits: mailbox.DefaultLimits()})
	if err != nil {
		b.Fatal(err)
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		b.Fatal(err)
	}
	server := lineproto.NewServer(router, nil)
	var handlers sync.WaitGroup
	handlers.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			handlers.Go(func() {
				server.ServeConn(b.Context(), conn)
				_ = conn.Close()
			})
		}
	})
	b.Cleanup(func() {
		_ = listener.Close()
		handlers.Wait()
		router.Close()
		_ = disk.Close()
	})
	return listener.Addr().(*net.TCPAddr).Port
}
