// Sets of tables, by which a read tells whether a cached result may lack its user's own write.

package fenceline

import (
	"cmp"
	"encoding/hex"
	"hash/crc32"
	"strings"
)

// A big-endian number of 256 bits, as schemas/src/table_set.rs defines it. Tables that share a bit only cost each other hits.
type tableSet [32]byte

var allTables = tableSet{}.complement()

// The name has no schema.
func tableNamed(name string) (set tableSet) {
	lower := []byte(name)
	for i, letter := range lower {
		if 'A' <= letter && letter <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	bit := uint8(crc32.ChecksumIEEE(lower))
	set[31-bit/8] = 1 << (bit % 8)
	return set
}

// Reads 1 to 64 hexadecimal digits.
func parseTables(text string) (set tableSet, ok bool) {
	if text == "" || len(text) > 2*len(set) {
		return set, false
	}
	_, err := hex.Decode(set[:], []byte(strings.Repeat("0", 2*len(set)-len(text))+text))
	return set, err == nil
}

func (s tableSet) String() string {
	return cmp.Or(strings.TrimLeft(hex.EncodeToString(s[:]), "0"), "0")
}

func (s tableSet) union(other tableSet) tableSet {
	for i := range s {
		s[i] |= other[i]
	}
	return s
}

func (s tableSet) complement() tableSet {
	for i := range s {
		s[i] = ^s[i]
	}
	return s
}

func (s tableSet) intersects(other tableSet) bool {
	for i := range s {
		if s[i]&other[i] != 0 {
			return true
		}
	}
	return false
}
