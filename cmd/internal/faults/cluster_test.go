package faults

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

const (
	faultDisk  = 512 << 20
	faultFloor = 64 << 20
)

// faultCluster is agents in a sandbox, a workload on them, and the faults that they can be given.
type faultCluster struct {
	t       *testing.T
	sandbox agenttest.Sandbox
	rng     *rand.Rand
	agents  []*agenttest.Agent
	holders []*agenttest.Agent
	disks   map[*agenttest.Agent]string
	load    *workload
	loads   int
	// outages has the times at which each agent's own clients may see failures.
	outages map[*agenttest.Agent][]interval
	// journal says what was done when, for whoever reads of a failure.
	journal []string
}

// withFaultCluster runs a test on agents of these names, of which the first three are the holders.
func withFaultCluster(t *testing.T, names string, test func(*faultCluster)) {
	if testing.Short() {
		t.Skip("this test runs a cluster through faults, which takes too long for -short")
	}
	if strings.Contains(names, releaseName) {
		agenttest.ReleaseBinary(t, "lyrad") // the sandbox has no network for a build
	}
	agenttest.InSandbox(t, func(sandbox agenttest.Sandbox) {
		c := &faultCluster{
			t: t, sandbox: sandbox, rng: rand.New(rand.NewPCG(*faultsSeed, 0)), agents: sandbox.Members(strings.Fields(names)...),
			disks: map[*agenttest.Agent]string{}, outages: map[*agenttest.Agent][]interval{},
		}
		for _, a := range c.agents {
			c.disks[a], a.Release = sandbox.SmallDisk(a, faultDisk), a.Name == releaseName
			a.Args = append(a.Args, "-min-free-disk", strconv.Itoa(faultFloor))
			a.Start()
		}
		t.Cleanup(c.close)
		agenttest.Converge(c.agents...)
		c.setHolders(c.agents[:3]...)
		test(c)
	})
}

// releaseName is the agent that runs the last release.
const releaseName = "old"

// close stops the workload. After a failure it keeps the agents' logs and stacks, which go test -artifacts shows.
func (c *faultCluster) close() {
	if c.load != nil {
		c.load.stop()
	}
	if !c.t.Failed() {
		return
	}
	c.t.Logf("seed %d; the last steps were:\n%s", *faultsSeed, strings.Join(c.journal[max(len(c.journal)-40, 0):], "\n"))
	for _, a := range c.agents {
		reply, err := a.Try("GET", "/replicas", "")
		c.t.Logf("%s says: %s %v", a.Name, reply.Body, err)
	}
	for _, a := range c.agents {
		if a.Running() {
			a.Signal(syscall.SIGQUIT) // for the stacks
			a.Signal(syscall.SIGCONT)
			a.Wait()
		}
		noError(c.t, os.WriteFile(filepath.Join(c.t.ArtifactDir(), a.Name+".log"), []byte(a.Log()), 0o600))
	}
}

func (c *faultCluster) note(format string, args ...any) {
	c.journal = append(c.journal, clockTime(time.Now())+" "+fmt.Sprintf(format, args...))
}

func (c *faultCluster) setHolders(holders ...*agenttest.Agent) {
	c.t.Helper()
	var names []string
	for _, a := range holders {
		names = append(names, a.Name)
	}
	c.note("set the holders %s", names)
	body, err := json.Marshal(map[string][]string{"agents": names})
	noError(c.t, err)
	c.holders = holders
	agenttest.Eventually(c.t, "the holders are set", func() bool { // on a loaded machine, 32 elections can outlast a request
		reply, err := holders[0].Try("PUT", "/replicas", string(body))
		if reply.Status != 200 && reply.Status != 503 {
			c.t.Fatalf("PUT /replicas: %d %s %v", reply.Status, reply.Body, err)
		}
		return reply.Status == 200
	})
	c.awaitHealthy()
}

// replicasReport is part of the answer to GET /replicas.
type replicasReport struct {
	Healthy bool
	Holders []struct {
		Name            string
		Copies, Leaders int
	}
}

// awaitHealthy asks every agent: one that has just started cannot have a stale view.
func (c *faultCluster) awaitHealthy() {
	c.t.Helper()
	for _, a := range c.agents {
		agenttest.Eventually(c.t, a.Name+" says that the copies are healthy", func() bool {
			time.Sleep(20 * time.Millisecond) // a report is more work than most polls
			return a.Release || !a.Running() || agenttest.Get[replicasReport](a, "/replicas").Healthy
		})
	}
}

func (c *faultCluster) leaderOf(name string) *agenttest.Agent {
	c.t.Helper()
	var leader string
	agenttest.Eventually(c.t, name+" has a leader", func() bool {
		var stats struct{ Leader string }
		reply, _ := c.agents[0].Try("GET", "/mailbox/"+name+"/stats", "")
		_ = json.Unmarshal([]byte(reply.Body), &stats) // a refusal has no leader
		leader = stats.Leader
		return leader != ""
	})
	return c.agents[slices.IndexFunc(c.agents, func(a *agenttest.Agent) bool { return a.Name == leader })]
}

func (c *faultCluster) others(than ...*agenttest.Agent) []*agenttest.Agent {
	return slices.DeleteFunc(slices.Clone(c.agents), func(a *agenttest.Agent) bool { return slices.Contains(than, a) })
}

func (c *faultCluster) newWorkload() *workload {
	c.loads++
	c.load = newWorkload(c.t, int(*faultsSeed)*1000+c.loads)
	return c.load
}

// startReplicated starts every flow of replicated mailboxes, through all agents.
func (c *faultCluster) startReplicated() (work, exchange *flow) {
	w := c.newWorkload()
	work, exchange = w.addQueues("", nil, c.agents), w.addExchange(c.agents)
	w.addDeadLetters("failing", c.agents)
	w.addSQS(c.agents)
	w.addFIFO("", nil, c.agents)
	w.awaitEveryClient()
	return work, exchange
}

// allowRepeats leaves only the promise that nothing is lost. That is all that an
// exchange keeps when its source loses its leader, since it acks last.
func (f *flow) allowRepeats() { f.allow.copies, f.allow.disorder = true, true }

// audit ends the workload and checks it. A request may have failed only during an outage of its own agent.
func (c *faultCluster) audit() {
	c.t.Helper()
	c.note("audit")
	c.awaitHealthy()
	c.load.settle(c.agents)
	c.load.audit(c.agents, func(a *agenttest.Agent, during interval) bool {
		return slices.ContainsFunc(c.outages[a], during.overlaps)
	})
}

// outage runs a function during which some agents' clients may see failures.
func (c *faultCluster) outage(agents []*agenttest.Agent, during func()) {
	began := time.Now()
	during()
	for _, a := range agents {
		c.outages[a] = append(c.outages[a], interval{began, time.Now()})
	}
}

// fault harms an agent, calls meanwhile, and undoes the harm as an operator would.
type fault struct {
	name   string
	inject func(c *faultCluster, a *agenttest.Agent, meanwhile func())
}

func (f fault) isOneOf(faults ...fault) bool {
	return slices.ContainsFunc(faults, func(other fault) bool { return other.name == f.name })
}

var (
	faultKill      = fault{"kill", (*faultCluster).kill}
	faultStop      = fault{"stop", (*faultCluster).stop}
	faultPause     = fault{"pause", (*faultCluster).pause}
	faultIsolate   = fault{"cut off", (*faultCluster).isolate}
	faultMute      = fault{"cut outgoing", (*faultCluster).cutOutgoing}
	faultDeafen    = fault{"cut incoming", (*faultCluster).cutIncoming}
	faultCutLink   = fault{"cut one link", (*faultCluster).cutLink}
	faultKillTwo   = fault{"kill two", (*faultCluster).killTwo}
	faultKillAll   = fault{"kill all holders", (*faultCluster).killHolders}
	faultLowDisk   = fault{"disk below its floor", (*faultCluster).fillToFloor}
	faultFullDisk  = fault{"disk full", (*faultCluster).fillUp}
	faultDestroy   = fault{"disk destroyed", (*faultCluster).destroy}
	faultFlipBit   = fault{"bit flipped", (*faultCluster).flipBit}
	faultOlderDisk = fault{"disk rolled back", (*faultCluster).rollBack}
)

func (c *faultCluster) inject(f fault, a *agenttest.Agent, meanwhile func()) {
	c.note("%s: %s", f.name, a.Name)
	f.inject(c, a, meanwhile)
}

// survive gives one agent a fault. The others' clients must get through while it lasts, and see no failure.
func (c *faultCluster) survive(f fault, a *agenttest.Agent) {
	c.outage([]*agenttest.Agent{a}, func() {
		c.inject(f, a, func() { c.load.awaitProgress(a) })
		c.awaitHealthy()
		c.load.awaitProgress()
	})
}

func (c *faultCluster) kill(a *agenttest.Agent, meanwhile func()) {
	c.killTogether(meanwhile, a)
}

func (c *faultCluster) killTwo(a *agenttest.Agent, meanwhile func()) {
	c.killTogether(meanwhile, a, c.anyOf(c.others(a)))
}

func (c *faultCluster) killHolders(_ *agenttest.Agent, meanwhile func()) {
	c.killTogether(meanwhile, c.holders...)
}

func (c *faultCluster) killTogether(meanwhile func(), agents ...*agenttest.Agent) {
	c.load.burst(func() {
		for _, a := range agents {
			a.Signal(syscall.SIGKILL)
		}
	})
	for _, a := range agents {
		a.Wait()
	}
	meanwhile()
	agenttest.StartAll(agents...)
}

func (c *faultCluster) anyOf(agents []*agenttest.Agent) *agenttest.Agent {
	return agents[c.rng.IntN(len(agents))]
}

func (c *faultCluster) stop(a *agenttest.Agent, meanwhile func()) {
	c.load.burst(a.Stop)
	meanwhile()
	a.Start()
}

func (c *faultCluster) pause(a *agenttest.Agent, meanwhile func()) {
	c.load.burst(a.Freeze)
	defer a.Signal(syscall.SIGCONT)
	meanwhile()
}

func (c *faultCluster) cut(from, to []*agenttest.Agent, meanwhile func()) {
	c.load.burst(func() { c.sandbox.CutAll(from, to) })
	defer c.sandbox.Heal()
	meanwhile()
}

func (c *faultCluster) cutOutgoing(a *agenttest.Agent, meanwhile func()) {
	c.cut([]*agenttest.Agent{a}, c.others(a), meanwhile)
}

func (c *faultCluster) cutIncoming(a *agenttest.Agent, meanwhile func()) {
	c.cut(c.others(a), []*agenttest.Agent{a}, meanwhile)
}

func (c *faultCluster) isolate(a *agenttest.Agent, meanwhile func()) {
	c.cutOutgoing(a, func() {
		c.sandbox.CutAll(c.others(a), []*agenttest.Agent{a})
		meanwhile()
	})
}

// cutLink is one-way, and ends with a crash, which loses whatever TCP would have sent again.
func (c *faultCluster) cutLink(a *agenttest.Agent, meanwhile func()) {
	c.cut([]*agenttest.Agent{a}, []*agenttest.Agent{c.anyOf(c.others(a))}, func() {
		meanwhile()
		a.Kill()
	})
	a.Start()
}

func (c *faultCluster) fillToFloor(a *agenttest.Agent, meanwhile func()) {
	c.load.burst(func() { c.sandbox.Shrink(c.disks[a], faultFloor/2) })
	defer c.sandbox.Grow(c.disks[a], faultDisk)
	meanwhile()
}

// fillUp leaves no byte free. The agent may have to exit, and must come back whole.
func (c *faultCluster) fillUp(a *agenttest.Agent, meanwhile func()) {
	const free = 16 << 20
	ballast := filepath.Join(c.disks[a], "ballast")
	c.load.burst(func() {
		c.sandbox.Shrink(c.disks[a], free)
		_ = os.WriteFile(ballast, make([]byte, 2*free), 0o600) // it is meant not to fit
	})
	meanwhile()
	a.Kill()
	c.sandbox.Grow(c.disks[a], faultDisk)
	noError(c.t, os.Remove(ballast))
	a.Start()
}

func (c *faultCluster) destroy(a *agenttest.Agent, meanwhile func()) {
	c.load.burst(a.Kill)
	meanwhile()
	c.startEmpty(a)
}

// startEmpty starts an agent with an empty directory, and waits until it is refilled.
func (c *faultCluster) startEmpty(a *agenttest.Agent) {
	noError(c.t, os.RemoveAll(a.Dir))
	a.Start()
	c.awaitHealthy()
	_, _ = a.Try("DELETE", "/agents/"+a.Name, "") // its namesake, unless that still counts as alive
}

// flipBit damages a table, or a message in the newest log. An agent that starts all
// the same runs until it meets the damage. It is then salvaged, or else emptied.
func (c *faultCluster) flipBit(a *agenttest.Agent, meanwhile func()) {
	c.load.burst(a.Kill)
	tables, _ := filepath.Glob(filepath.Join(a.Dir, "db", "*.sst"))
	logs, _ := filepath.Glob(filepath.Join(a.Dir, "db", "*.log"))
	path := logs[len(logs)-1]
	data, err := os.ReadFile(path)
	at := bytes.Index(data, []byte(bodyPrefix))
	if len(tables) > 0 && (at < 0 || c.rng.IntN(2) == 0) {
		path = tables[c.rng.IntN(len(tables))]
		data, err = os.ReadFile(path)
		at = c.rng.IntN(len(data)/2 + 1)
	}
	noError(c.t, err)
	if at >= 0 && at < len(data) { // or the kill has cut the file short
		c.note("at %d in %s", at, filepath.Base(path))
		data[at] ^= 1 << c.rng.IntN(8)
		noError(c.t, os.WriteFile(path, data, 0o600))
	}
	if started, output := a.TryStart(); !started && !strings.Contains(output, "damaged") {
		c.t.Fatalf("the agent does not start, and does not say that it is damaged:\n%s", output)
	}
	meanwhile()
	if a.Kill(); c.rng.IntN(2) == 0 {
		c.startEmpty(a)
		return
	}
	c.note("salvage")
	damaged := filepath.Join(c.disks[a], "damaged")
	noError(c.t, os.Rename(a.Dir, damaged))
	c.rebuild(a, "-salvage", damaged)
	noError(c.t, os.RemoveAll(damaged))
	a.Start()
	c.awaitHealthy()
}

// rebuild runs lyrad with a flag that fills an agent's directory.
func (c *faultCluster) rebuild(a *agenttest.Agent, flag, from string) {
	c.t.Helper()
	if out, err := exec.CommandContext(c.t.Context(), agenttest.Binary(c.t, "lyrad"), "-data-dir", a.Dir, flag, from).CombinedOutput(); err != nil {
		c.t.Fatalf("lyrad %s: %v\n%s", flag, err, out)
	}
}

// rollBack takes a snapshot of a running agent's disk, and later puts it back.
func (c *faultCluster) rollBack(a *agenttest.Agent, meanwhile func()) {
	snapshot := filepath.Join(c.disks[a], "snapshot")
	c.pause(a, func() { noError(c.t, os.CopyFS(snapshot, os.DirFS(a.Dir))) })
	meanwhile()
	c.load.burst(a.Kill)
	noError(c.t, os.RemoveAll(a.Dir))
	noError(c.t, os.Rename(snapshot, a.Dir))
	a.Start()
	c.awaitHealthy()
}
