// Interprets replies to FL.GET.

package fenceline

import (
	"slices"
	"strings"
)

type lookupKind int

const (
	// The sidecar is unreachable or cannot cache the key. Load under the client's own rate limit.
	fallThrough lookupKind = iota
	// A value, or a cached ErrAbsent. With a lease, this reader should also refresh it.
	found
	// Load the value, and fill if there is a lease.
	proceed
	// The pod's budget is used up. Do not load.
	shed
	// Any other error from the sidecar, which the caller gets.
	refused
)

// What a reply to FL.GET tells the client to do.
type lookup struct {
	kind  lookupKind
	value []byte
	err   error
	lease string
	// Names the value that was found, if the read asked for that and the value can change.
	receipt string
}

func parseLookup(reply any) lookup {
	if refusal, ok := reply.(RefusedError); ok {
		words := strings.Split(string(refusal), " ")
		switch {
		case words[0] == "STALE" && slices.Contains(words, "origin=go"):
			return lookup{kind: proceed}
		case words[0] == "STALE" || words[0] == "SHED":
			return lookup{kind: shed}
		case words[0] == "TOO_LARGE":
			return lookup{kind: fallThrough}
		}
		return lookup{kind: refused, err: refusal}
	}
	fields, _ := reply.(map[string]any)
	text := func(name string) string {
		bytes, _ := fields[name].([]byte)
		return string(bytes)
	}
	value, hasValue := fields["value"].([]byte)
	switch status := text("status"); {
	case status == "hit" && hasValue:
		return lookup{kind: found, value: value, lease: text("lease"), receipt: text("receipt")}
	case status == "absent":
		return lookup{kind: found, err: ErrAbsent, lease: text("lease"), receipt: text("receipt")}
	case status == "miss" && text("origin") == "shed":
		return lookup{kind: shed}
	case status == "miss":
		return lookup{kind: proceed, lease: text("lease")}
	}
	return lookup{kind: fallThrough}
}
