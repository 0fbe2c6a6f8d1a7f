// Tokens as text, and how they merge and lapse.

package fenceline

import (
	"fmt"
	"strings"
	"testing"
)

const bus, otherBus = "00000000000000ab", "00000000000000cd"

func TestMalformedOrAncientTokenIsIgnored(t *testing.T) {
	ms := fmt.Sprint(unixMs())
	for _, text := range []string{
		"", "soon", "-5", "+" + ms, " " + ms, "1", "99999999999999999999", ms + "_", ms + "_ab-7", ms + "_" + bus + "-",
		ms + "_" + bus + "-7_", ms + "_" + bus + "-7_" + ms + "_1", ms + "_" + bus + "-7\r\n", "1_" + bus + "-7", "0_" + bus + "-7_1",
	} {
		if token := ParseToken(text); token != (Token{}) || token.String() != "0" {
			t.Errorf("%q gave %v", text, token)
		}
	}
}

func TestTimeInTheFutureCountsAsNow(t *testing.T) {
	before := unixMs()
	token := ParseToken("9223372036854775807_" + bus + "-7_18446744073709551615")
	for _, ms := range []int64{token.committedMs, token.position.notedMs} {
		if ms < before || ms > unixMs() {
			t.Errorf("it gave %v", token)
		}
	}
}

func TestTokensMergeToTheLaterOfEachPartAndAPositionLapsesFirst(t *testing.T) {
	nowMs := unixMs()
	text := func(ageMs int64, position string, notedAgeMs int64) string {
		return fmt.Sprintf("%d_%s_%d", nowMs-ageMs, position, nowMs-notedAgeMs)
	}
	for _, c := range [][3]string{
		{text(5, bus+"-10", 9), text(7, bus+"-9", 8), text(5, bus+"-10", 8)},
		{text(5, bus+"-10", 9), text(7, otherBus+"-9", 8), text(5, otherBus+"-9", 8)},
		{text(5, bus+"-10", 31_000), text(7, bus+"-9", 8), text(5, bus+"-9", 8)},
		{text(31_000, bus+"-10", 31_000), "0", fmt.Sprint(nowMs - 31_000)},
		{fmt.Sprint(nowMs-5, "_", bus, "-10"), fmt.Sprint(nowMs - 601_000), text(5, bus+"-10", 5)},
	} {
		a, b := ParseToken(c[0]), ParseToken(c[1])
		if a.Merge(b).String() != c[2] || b.Merge(a).String() != c[2] {
			t.Errorf("%q gave %v and %v", c, a.Merge(b), b.Merge(a))
		}
	}
}

func TestTokensMergeTheirTablesAndOneWithoutASuffixStandsForAll(t *testing.T) {
	ms := fmt.Sprint(unixMs())
	placed := ms + "_" + bus + "-7_" + ms
	for _, c := range [][3]string{
		{ms + "~1", placed + "~0F0", placed + "~f1"}, {ms + "~1", ms, ms}, {ms + "~0", "0", ms + "~0"}, {ms + "~1", "1", ms + "~1"},
		{ms + "~", ms + "~g", "0"}, {ms + "~1~1", ms + "~" + strings.Repeat("1", 65), "0"},
	} {
		a, b := ParseToken(c[0]), ParseToken(c[1])
		if a.Merge(b).String() != c[2] || b.Merge(a).String() != c[2] {
			t.Errorf("%q gave %v and %v", c, a.Merge(b), b.Merge(a))
		}
	}
}

func TestTableHasTheBitThatTheSidecarGivesIt(t *testing.T) {
	if text := tableNamed("Product").String(); text != "20000000000000000000000000000000000000000000" {
		t.Errorf("it is %s", text)
	}
}
