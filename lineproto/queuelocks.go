package lineproto

import "sync"

// queueLocks has a lock for each queue that a request is changing. It makes a change and its
// notices one step, so that the last notice that a consumer gets is the true one. A change
// to a replicated queue can wait seconds for a majority, so queues share no lock.
type queueLocks struct {
	mu     sync.Mutex
	byName map[string]*queueLock
}

type queueLock struct {
	sync.Mutex
	users int // those who hold it or wait for it; guarded by queueLocks.mu
}

// lock locks a queue, which need not exist. The server must not be locked.
func (ls *queueLocks) lock(queue string) (unlock func()) {
	ls.mu.Lock()
	l := ls.byName[queue]
	if l == nil {
		l = new(queueLock)
		ls.byName[queue] = l
	}
	l.users++
	ls.mu.Unlock()
	l.Lock()
	return func() {
		l.Unlock()
		ls.mu.Lock()
		defer ls.mu.Unlock()
		if l.users--; l.users == 0 {
			delete(ls.byName, queue)
		}
	}
}
