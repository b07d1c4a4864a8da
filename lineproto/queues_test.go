package lineproto_test

import "testing"

func TestARequestThatWaitsForAMajorityHoldsUpNoOtherQueue(t *testing.T) {
	for action, data := range map[string]string{"consume": "replicated e", "rebind": "replicated e", "delete_queue": "replicated"} {
		t.Run(action, func(t *testing.T) {
			t.Parallel()
			var disk gate
			a := agent{synced: disk.pass}.start(t)
			exists := func(queue string) bool { _, err := a.session().Settings(queue); return err == nil }
			check(t, a.session().SetReplicas(t.Context(), []string{"a"}, []string{"replicated"}))
			waiting := a.dial()
			waiting.do("r", "rebind", "replicated old")
			func() {
				disk.Lock() // The only holder's disk hangs.
				defer disk.Unlock()
				waiting.send("r rebind first\nx %s --confirm %s", action, data)
				eventually(t, "the requests are being served", func() bool { return exists("first") })
				for range 10 { // so that most come while the request waits
					other := a.dial()
					other.send("c consume local e\nd delete_consumer c\nr rebind last")
					eventually(t, "another connection is served", func() bool { return exists("last") })
					other.send("d delete_queue last")
					eventually(t, "it is served again", func() bool { return !exists("last") })
				}
			}()
			waiting.want("x ok ") // Had the others waited for it, it would have failed by now.
		})
	}
}
