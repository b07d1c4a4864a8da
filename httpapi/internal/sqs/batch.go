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

// writeOutcomes writes a batch's result. success, unless nil, writes the rest of an entry that worked.
func (c *call) writeOutcomes(outcomes []error, success func(i int)) {
	var worked, failed []int
	for i, err := range outcomes {
		if err == nil {
			worked = append(worked, i)
		} else {
			failed = append(failed, i)
		}
	}
	c.out.objects("Successful", c.out.action+"ResultEntry", len(worked), func(n int) {
		if c.out.text("Id", c.in.Entries[worked[n]].ID); success != nil {
			success(worked[n])
		}
	})
	c.out.objects("Failed", "BatchResultErrorEntry", len(failed), func(n int) {
		err := outcomes[failed[n]]
		c.out.text("Id", c.in.Entries[failed[n]].ID)
		c.out.literal("SenderFault", strconv.FormatBool(kindOf(err).isSendersFault()))
		c.out.text("Code", kindOf(err).code)
		c.out.text("Message", err.Error())
	})
}
