// The reader against ../map.v2.bin, intact and corrupted.

package fenceline

import (
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// When the sample was written.
const sampleTime = 1_000_000_000

func sample(t testing.TB) []byte {
	bytes, err := os.ReadFile("../map.v2.bin")
	if err != nil {
		t.Fatal(err)
	}
	return bytes
}

func readAt(r *reader, key string, now uint64) string {
	hit, ok := r.get(key, &atomic.Uint32{}, func() uint64 { return now })
	if !ok {
		return "socket"
	} else if hit.isAbsent {
		return "absent"
	}
	return string(hit.value)
}

func TestReaderFindsWhatTheSidecarWroteUntilItsEnd(t *testing.T) {
	r := openReader(sample(t))
	type probe struct {
		key   string
		after uint64
	}
	expected := map[probe]string{
		{"ref:absent", 0}: "absent", {"ref:other", 0}: "socket", {"ref:8/main", 0}: "socket",
		{"ref:brief", 8}: "v", {"ref:brief", 9}: "socket", {"gated", 49}: "v", {"gated", 50}: "socket",
		{"page:kept", 0}: "page", {"page:changed", 0}: "socket", {"page:emptied", 0}: "socket", {"page:confirmed", 0}: "page",
		{"page:all", 29}: "page", {"page:all", 30}: "socket", {"traced", 0}: "v",
		{"ref:1/main", signOfLife - 1}: "value 1", {"ref:1/main", signOfLife}: "socket", {"ref:1/main", ^uint64(0)}: "socket",
	}
	for n := range 8 {
		expected[probe{"ref:" + strconv.Itoa(n) + "/main", 0}] = strings.Repeat("value "+strconv.Itoa(n), n)
	}
	for probe, value := range expected {
		if got := readAt(r, probe.key, sampleTime+probe.after); got != value {
			t.Errorf("%v gave %q", probe, got)
		}
	}
}

// Reading the clock is the reader's last step, so the test changes the map from inside the clock.
func TestReaderKeepsTheDeadlinesFromBeforeItsCopy(t *testing.T) {
	r := openReader(sample(t))
	for key, after := range map[string]uint64{"gated": 50, "ref:1/main": signOfLife} {
		r.words[aliveUntilAt].Store(sampleTime + signOfLife)
		r.words[deadlinesAt+1].Store(sampleTime + 50)
		if _, ok := r.get(key, &atomic.Uint32{}, func() uint64 {
			r.words[aliveUntilAt].Store(sampleTime + after + signOfLife)
			r.words[deadlinesAt+1].Store(^uint64(0))
			return sampleTime + after
		}); ok {
			t.Errorf("%s was paired with a later deadline", key)
		}
	}
}

func TestClockIsNeverBehindIsNotSpoiltByASlowAnswerAndFollowsAJump(t *testing.T) {
	const far, ms = 1 << 59, time.Millisecond
	var clock sidecarClock
	clock.base.Store(unsetClock)
	for _, step := range [][4]time.Duration{{12, 10, 13, 2}, {900, 100, 901, 2}, {6000, 1000, 1001, 5000}} {
		clock.set(far+uint64(step[0]*ms), step[1]*ms, step[2]*ms)
		if ahead := time.Duration(clock.at(step[2]*ms)-far)/ms - step[2]; ahead != step[3] {
			t.Errorf("%d: it is %d ms ahead", step, ahead)
		}
	}
}

func readEverything(bytes []byte, key string) {
	if r := openReader(bytes); r != nil {
		for _, key := range []string{key, "ref:1/main", "ref:7/main", "ref:8/main", "ref:absent", "page:kept", "traced", ""} {
			readAt(r, key, sampleTime)
			r.epoch(key)
		}
		r.ended()
	}
}

func TestNoWordOfTheMapAndNoCutMakesTheReaderPanic(t *testing.T) {
	bytes := sample(t)
	words := asWords(bytes)
	for at := range words {
		right := words[at].Load()
		for _, wrong := range []uint64{0, ^uint64(0), 1 << 63, 256, right | placeMask, right | 0xffff, right | 0xffff<<32, right + 1} {
			words[at].Store(wrong)
			readEverything(bytes, "gated")
		}
		words[at].Store(right)
		readEverything(bytes[:8*at+at%8], "gated")
	}
	if readAt(openReader(bytes), "gated", sampleTime) != "v" {
		t.Error("the sample is not as it was")
	}
}

func FuzzReader(f *testing.F) {
	f.Add(sample(f), "gated")
	f.Fuzz(func(_ *testing.T, bytes []byte, key string) { readEverything(bytes, key) })
}
