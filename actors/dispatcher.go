package actors

import "runtime"

// dispatcher runs actors on a few goroutines that last, and on new ones when
// those are busy. Proto.Actor's own starts one for each burst, whose stack then
// has to grow every time.
type dispatcher struct {
	work    chan func()
	workers int
}

func newDispatcher() dispatcher {
	d := dispatcher{make(chan func()), runtime.GOMAXPROCS(0)}
	for range d.workers {
		go func() {
			for run := <-d.work; run != nil; run = <-d.work {
				run()
			}
		}()
	}
	return d
}

// stop leaves the channel open: a stopped actor is still scheduled to learn of it.
func (d dispatcher) stop() {
	for range d.workers {
		d.work <- nil
	}
}

func (d dispatcher) Schedule(run func()) {
	select {
	case d.work <- run:
	default:
		go run()
	}
}

// Throughput is the number of messages after which an actor yields.
func (dispatcher) Throughput() int { return 300 }
