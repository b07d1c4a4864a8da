package main_test

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// forgedRecord is a valid log record of LevelDB's. Its batch deletes every mailbox.
func forgedRecord() []byte {
	const fullChunk, deleteRange = 1, 15
	batch := binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint64(nil, 1<<40), 1)
	batch = append(batch, deleteRange, 1, 'm', 1, 'n')
	summed := append([]byte{fullChunk}, batch...)
	sum := crc32.Checksum(summed, crc32.MakeTable(crc32.Castagnoli))
	header := binary.LittleEndian.AppendUint32(nil, (sum>>15|sum<<17)+0xa282ead8)
	return append(binary.LittleEndian.AppendUint16(header, uint16(len(batch))), summed...)
}

// afterLastRecord returns what follows the last record of an agent's current log.
func afterLastRecord(t *testing.T, a *agenttest.Agent) []byte {
	const blockLen, headerLen = 32 << 10, 19
	logs, _ := filepath.Glob(filepath.Join(a.Dir, "db", "*.log"))
	path := logs[len(logs)-1]
	number, _ := strconv.Atoi(strings.TrimSuffix(filepath.Base(path), ".log"))
	data, err := os.ReadFile(path)
	noError(t, err)
	at := 0
	for at+headerLen <= len(data) && binary.LittleEndian.Uint32(data[at+7:]) == uint32(number) {
		if at += headerLen + int(binary.LittleEndian.Uint16(data[at+4:])); blockLen-at%blockLen < headerLen {
			at += blockLen - at%blockLen
		}
	}
	return data[min(at, len(data)):]
}

func TestABodyIsNeverReplayedAsTheLog(t *testing.T) {
	if testing.Short() {
		t.Skip("it writes enough for Pebble to reuse its logs")
	}
	t.Parallel()
	record := forgedRecord()
	for name, release := range map[string]bool{"written today": false, "written by the release": true} {
		t.Run(name, func(t *testing.T) {
			a, puts := agenttest.New(t), 0
			a.Release = release
			a.Start()
			a.Want(200, "POST", "/mailbox/jobs", "")
			put := func(body string) {
				a.Want(201, "POST", "/messages/jobs", body)
				puts++
			}
			large := strings.Repeat(string(record), 100_000/len(record))
			for puts < 200 || puts < 1000 && release && !bytes.Contains(afterLastRecord(t, a), record) {
				put(large)
			}
			// Small puts move the log's end until a forged record begins there.
			aligned := false
			for i := 0; i < 12*len(record) && !aligned; i++ {
				put(strings.Repeat("x", 1+i%7))
				aligned = bytes.HasPrefix(afterLastRecord(t, a), record)
			}
			if stale := bytes.Contains(afterLastRecord(t, a), record); stale != release || aligned != release {
				t.Errorf("an old body is behind the log's end: %v; exactly at it: %v", stale, aligned)
			}
			a.Kill()
			succeeds(t, "-check", "-data-dir", a.Dir)
			a.Release = false
			a.Start()
			if held := a.Stats("jobs").Ready; held != puts {
				t.Errorf("%d of %d messages are there", held, puts)
			}
		})
	}
}
