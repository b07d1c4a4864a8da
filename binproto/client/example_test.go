package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/binproto/client"
)

func Example() {
	ctx := context.Background()
	c, err := client.Dial(ctx, os.Getenv("LYRA_ADDRESS"), client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = c.Close() }()

	if err := c.Declare(ctx, "greetings", client.Settings{}); err != nil {
		log.Fatal(err)
	}
	if _, err := c.Put(ctx, "greetings", client.Message{Body: []byte("hello")}); err != nil {
		log.Fatal(err)
	}
	d, err := c.Take(ctx, "greetings", 10*time.Second)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(d.Body))
	if err := d.Ack(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: hello
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleClient_Put() {
	ctx := context.Background()
	c, err := client.Dial(ctx, os.Getenv("LYRA_ADDRESS"), client.Options{})
	must(err)
	defer func() { _ = c.Close() }()

	_, err = c.Put(ctx, "misspelt", client.Message{Body: []byte("order 17")})
	switch {
	case err == nil:
		fmt.Println("on the disk")
	case errors.Is(err, client.ErrUnknownOutcome):
		fmt.Println("perhaps on the disk: PutIdempotent would be safe to repeat")
	default:
		fmt.Println("not put:", err)
	}
	// Output: not put: lyra: no such mailbox: "misspelt" is not declared
}

func ExampleClient_Consume() {
	ctx, stop := context.WithCancel(context.Background()) // or signal.NotifyContext
	defer stop()
	c, err := client.Dial(ctx, os.Getenv("LYRA_ADDRESS"), client.Options{})
	must(err)
	defer func() { _ = c.Close() }()

	must(c.Declare(ctx, "mail.failed", client.Settings{}))
	must(c.Declare(ctx, "mail", client.Settings{MaxDeliveries: 5, DeadLetter: "mail.failed"}))
	_, err = c.Put(ctx, "mail", client.Message{Body: []byte("welcome")})
	must(err)

	err = c.Consume(ctx, "mail", 8, func(_ context.Context, d *client.Delivery) error {
		fmt.Printf("%s, try %d\n", d.Body, d.Deliveries)
		if d.Deliveries == 1 {
			return errors.New("the mail server is busy")
		}
		stop()
		return nil
	})
	fmt.Println(err)
	// Output:
	// welcome, try 1
	// welcome, try 2
	// context canceled
}

func ExampleClient_Subscribe() {
	ctx := context.Background()
	c, err := client.Dial(ctx, os.Getenv("LYRA_ADDRESS"), client.Options{})
	must(err)
	defer func() { _ = c.Close() }()

	must(c.DeclareEphemeral(ctx, "dashboard"))
	must(c.Subscribe(ctx, "dashboard", "orders/+/paid"))
	must(c.Publish(ctx, "orders/17/paid", client.Message{Body: []byte("12.50")}))

	d, err := c.Take(ctx, "dashboard", 10*time.Second)
	must(err)
	fmt.Println(d.Topic, string(d.Body))
	must(d.Ack(ctx))
	// Output: orders/17/paid 12.50
}

func ExampleClient_Request() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	c, err := client.Dial(ctx, os.Getenv("LYRA_ADDRESS"), client.Options{})
	must(err)
	defer func() { _ = c.Close() }()
	must(c.Declare(ctx, "shout", client.Settings{}))

	go func() { // the service, which would be another program
		_ = c.Consume(ctx, "shout", 4, func(ctx context.Context, d *client.Delivery) error {
			return c.Reply(ctx, d, client.Message{Body: []byte(strings.ToUpper(string(d.Body)))})
		})
	}()

	answer, err := c.Request(ctx, "shout", client.Message{Body: []byte("hello")})
	must(err)
	fmt.Println(string(answer.Body))
	// Output: HELLO
}
