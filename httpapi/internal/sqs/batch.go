package sqs

import "strconv"

const maxBatchEntries = 10

// checkEntries reports what is wrong with a batch as a whole.
func checkEntries(entries []entry) error {
	if len(entries) == 0 {
		return emptyBatch.with("a batch must have at least one entry")
	}
	if len(entries) > maxBatchEntries {
		return tooManyEntries.with("a batch has at most %d entries", maxBatchEntries)
	}
	for i := range entries {
		id := entries[i].ID
		if !isIdentifier(id) {
			return invalidEntryID.with("an entry's Id must be %s, not %.100q", identifierRule, id)
		}
		for j := range i {
			if entries[j].ID == id {
				return entryIDsNotDistinct.with("two entries have the Id %q", id)
			}
		}
	}
	return nil
}

// runBatch prepares each of the request's entries, runs those that pass together, and writes the
// result. run returns the outcome of each item. success, unless nil, writes the rest of an entry that worked.
func runBatch[Item any](c *call, prepare func(*entry) (Item, error), run func([]Item) []error, success func(*Item)) {
	entries := c.in.Entries
	items, outcomes := make([]Item, 0, len(entries)), make([]error, len(entries))
	places := make([]int, 0, maxBatchEntries) // of each item's entry
	for i := range entries {
		item, err := prepare(&entries[i])
		if outcomes[i] = err; err == nil {
			items, places = append(items, item), append(places, i)
		}
	}
	worked := make([]int, 0, maxBatchEntries) // places in items
	for n, err := range run(items) {
		if outcomes[places[n]] = err; err == nil {
			worked = append(worked, n)
		}
	}
	c.out.objects("Successful", c.out.action+"ResultEntry", len(worked), func(i int) {
		if c.out.text("Id", entries[places[worked[i]]].ID); success != nil {
			success(&items[worked[i]])
		}
	})
	c.writeFailures(outcomes)
}

// writeFailures writes the entries whose outcomes are errors.
func (c *call) writeFailures(outcomes []error) {
	var failed []int
	for i, err := range outcomes {
		if err != nil {
			failed = append(failed, i)
		}
	}
	c.out.objects("Failed", "BatchResultErrorEntry", len(failed), func(n int) {
		err := outcomes[failed[n]]
		c.out.text("Id", c.in.Entries[failed[n]].ID)
		c.out.literal("SenderFault", strconv.FormatBool(kindOf(err).isSendersFault()))
		c.out.text("Code", kindOf(err).code)
		c.out.text("Message", err.Error())
	})
}
