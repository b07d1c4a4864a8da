// This program is built against the last release's Go client, and run against
// today's agent, whose native address is its argument. It prints what it receives.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/lyra-mq/lyra/binproto/client"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	c, err := client.Dial(ctx, os.Args[1], client.Options{})
	must(err)
	defer c.Close()

	must(c.Declare(ctx, "jobs", client.Settings{}))
	must(c.Subscribe(ctx, "jobs", "news/+"))
	_, err = c.Put(ctx, "jobs", client.Message{Body: []byte("put")})
	must(err)
	must(c.Publish(ctx, "news/today", client.Message{Body: []byte("published")}))

	d, err := c.Take(ctx, "jobs", time.Minute)
	must(err)
	fmt.Println(string(d.Body))
	must(d.Ack(ctx))

	consuming, stop := context.WithCancel(ctx)
	err = c.Consume(consuming, "jobs", 1, func(_ context.Context, d *client.Delivery) error {
		if fmt.Println(string(d.Body)); string(d.Body) == "published" {
			stop()
		}
		return nil
	})
	if !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}
