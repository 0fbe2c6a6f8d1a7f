package fenceline

import (
	"slices"
	"strings"
	"time"
)

type kind int

const (
	// The sidecar has no say on this key, so the client's own limit applies.
	uncached kind = iota
	// With a lease, this reader should load the value again.
	found
	// Load it, and fill if there is a lease.
	proceed
	shed
	refused
)

// What a reply to FL.GET or FL.PEEK tells the client to do.
type answer struct {
	kind  kind
	value []byte
	err   error
	lease string
	// How long it may be kept in the process.
	life time.Duration
}

func answerOf(reply any) answer {
	if refusal, ok := reply.(RefusedError); ok {
		words := strings.Split(string(refusal), " ")
		switch {
		case words[0] == "STALE" && slices.Contains(words, "origin=go"):
			return answer{kind: proceed}
		case words[0] == "STALE" || words[0] == "SHED":
			return answer{kind: shed}
		case words[0] == "TOO_LARGE":
			return answer{kind: uncached}
		}
		return answer{kind: refused, err: refusal}
	}
	fields, _ := reply.(map[string]any)
	text := func(name string) string {
		bytes, _ := fields[name].([]byte)
		return string(bytes)
	}
	life := maxLife
	if ms, ok := fields["ttl_ms"].(int64); ok {
		life = time.Duration(min(ms, maxLife.Milliseconds())) * time.Millisecond
	}
	value, hasValue := fields["value"].([]byte)
	switch status := text("status"); {
	case status == "hit" && hasValue:
		return answer{kind: found, value: value, lease: text("lease"), life: life}
	case status == "absent":
		return answer{kind: found, err: ErrAbsent, lease: text("lease")}
	case status == "miss" && text("origin") == "shed":
		return answer{kind: shed}
	case status == "miss":
		return answer{kind: proceed, lease: text("lease")}
	}
	return answer{kind: uncached}
}
