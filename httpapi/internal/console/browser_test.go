package console_test

import (
	"context"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

var screenshots = flag.String("screenshots", "", "save screenshots in this `directory`")

// chromium is the one browser that all tests share. It starts when the first needs it.
var chromium struct {
	once sync.Once
	ctx  context.Context
	stop func()
	err  error
}

func TestMain(m *testing.M) {
	if spec := os.Getenv(otherAgentVariable); spec != "" {
		if err := runOtherAgent(spec); err != nil {
			log.Fatal(err)
		}
		return
	}
	m.Run()
	if chromium.stop != nil {
		chromium.stop()
	}
}

func browser(t *testing.T) context.Context {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			if chromium.once.Do(func() { startBrowser(path) }); chromium.err != nil {
				t.Fatalf("starting %s: %v", path, chromium.err)
			}
			return chromium.ctx
		}
	}
	t.Skip("the console is tested in a browser, and there is no chromium on PATH")
	return nil
}

func startBrowser(path string) {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // it will not start as root otherwise
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-background-networking", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-sync", true), chromedp.Flag("hide-scrollbars", true))
	allocator, stop := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, closeTab := chromedp.NewContext(allocator)
	chromium.ctx, chromium.err = ctx, chromedp.Do(ctx)
	chromium.stop = func() {
		closeTab()
		stop()
	}
}

func agent(t *testing.T, config routing.Config) http.Handler {
	return httpapi.New(httpapi.Config{Router: webtest.Router(t, config)})
}

// tab is a browser tab. An exception or a breach of the page's policy fails its test.
type tab struct {
	t   *testing.T
	ctx context.Context
}

func open(t *testing.T, url string) tab {
	ctx, closeTab := chromedp.NewContext(browser(t))
	messages := chromedp.Console(ctx)
	var wg sync.WaitGroup
	wg.Go(func() {
		for m, err := range messages {
			// The browser also logs each refusal from the agent, which tests ask for.
			if err == nil && (m.Type == chromedp.ConsoleException || m.Type == "error") && !strings.HasPrefix(m.Text, "Failed to load resource") {
				t.Errorf("%s:%d: %s", m.URL, m.Line+1, m.Text)
			}
		}
	})
	t.Cleanup(func() {
		closeTab()
		wg.Wait()
	})
	p := tab{t, ctx}
	p.do(chromedp.EmulateViewport(1200, 860), chromedp.Navigate(url))
	return p
}

const timeout = time.Minute

func (p tab) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.ctx, timeout)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		p.t.Fatal(err)
	}
}

// eval returns the value of a JavaScript expression as text.
func (p tab) eval(format string, args ...any) (value string) {
	p.t.Helper()
	p.do(chromedp.Func(func(ctx context.Context, target *chromedp.Target) (err error) {
		value, err = chromedp.Evaluate[string]("String("+fmt.Sprintf(format, args...)+")")(ctx, target)
		return err
	}))
	return value
}

// until waits for a JavaScript expression to be true.
func (p tab) until(format string, args ...any) {
	p.t.Helper()
	for deadline := time.Now().Add(timeout / 2); p.eval(format, args...) != "true"; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			p.t.Fatalf("never true: %s\nthe page says:\n%.3000s", fmt.Sprintf(format, args...), p.eval("document.body.innerText"))
		}
	}
}

// visible is JavaScript for the elements that match a selector and are on show.
func visible(selector string) string {
	return "[...document.querySelectorAll(" + strconv.Quote(selector) + ")].filter(e => e.checkVisibility())"
}

// see waits until an element shows a text, with any run of white space as one space.
func (p tab) see(selector, text string) {
	p.t.Helper()
	p.until(`%s.some(e => e.innerText.replace(/\s+/g, ' ').includes(%q))`, visible(selector), text)
}

func (p tab) keys(keys string) {
	p.t.Helper()
	p.do(chromedp.KeyEvent(keys))
}

// slash is one event, as from a real keyboard. keys would type the character though the page had claimed the key.
func (p tab) slash() {
	p.t.Helper()
	key := input.DispatchKeyEventParams{Type: input.DispatchKeyEventTypeKeyDown, Key: "/", Text: "/"}
	if _, err := chromedp.Call(p.ctx, input.DispatchKeyEvent, key); err != nil {
		p.t.Fatal(err)
	}
}

// press works a button or a link from the keyboard. The last one is a dialog's, if one is open.
func (p tab) press(label string) {
	p.t.Helper()
	p.until(`(e => (e?.focus(), e === document.activeElement))(%s.findLast(e => e.textContent === %q))`, visible("a, button"), label)
	p.keys("\r")
}

func (p tab) prefer(scheme string) {
	p.t.Helper()
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	if _, err := chromedp.Call(p.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features}); err != nil {
		p.t.Fatal(err)
	}
}

// screenshot saves the page in light and dark, if -screenshots asks.
func (p tab) screenshot(name string) {
	p.t.Helper()
	if *screenshots == "" {
		return
	}
	for _, scheme := range []string{"dark", "light"} {
		p.prefer(scheme)
		png, err := chromedp.Run(p.ctx, chromedp.CaptureScreenshot())
		if err == nil {
			err = os.WriteFile(filepath.Join(*screenshots, name+"-"+scheme+".png"), png, 0o644)
		}
		if err != nil {
			p.t.Fatal(err)
		}
	}
}
