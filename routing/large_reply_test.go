package routing

import (
	"context"
	"errors"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
)

const largeBody = 1 << 20

// startWithLargeJobs leaves the agent room for two of the three in "jobs".
func startWithLargeJobs(t *testing.T) client {
	c := startClient(t, store.Options{}, Config{})
	c.make("jobs")
	for range 3 {
		check(t, c.send("jobs", mailbox.Message{Body: make([]byte, largeBody)}))
	}
	others := c.router.budget.Reply()
	check(t, others.Reserver(t.Context())(backpressure.LargeBytes-largeBody*5/2))
	return c
}

func (c client) wantRoomFor(want int) {
	c.t.Helper()
	var got int
	for c.router.budget.ReplyFits((got + 1) * largeBody) {
		got++
	}
	if got != want {
		c.t.Fatalf("there is room for %d large replies, want %d", got, want)
	}
}

func TestEachTakeOfAConnectionHasItsOwnReservation(t *testing.T) {
	c := startWithLargeJobs(t)
	_, releaseHeld, err := c.TakeAndReserve(t.Context(), Take{Mailbox: "jobs", Held: true})
	check(t, err)
	c.wantRoomFor(1)
	_, releaseTimed, err := c.TakeAndReserve(t.Context(), Take{Mailbox: "jobs"})
	check(t, err)
	c.wantRoomFor(0)
	releaseTimed()
	releaseTimed()
	c.wantRoomFor(1)
	c.Close() // the reply may still be in memory
	c.wantRoomFor(1)
	releaseHeld()
	c.wantRoomFor(2)
}

func TestARequestKeepsItsReservationUntilItsSessionCloses(t *testing.T) {
	root := startWithLargeJobs(t)
	taker, peeker := root.as("root"), root.as("root")
	_, err := taker.Take(t.Context(), Take{Mailbox: "jobs", Held: true})
	check(t, err)
	_, err = peeker.Peek(t.Context(), "jobs", mailbox.ID{}, 1)
	check(t, err)
	root.wantRoomFor(0)
	taker.Close()
	peeker.Close()
	root.wantRoomFor(2)
}

func TestACancelledReservationReportsNoLimit(t *testing.T) {
	c := startWithLargeJobs(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := c.reply.Reserver(ctx)(backpressure.LargeBytes); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
}
