// Records a result while its caller reads it, and then stores it.

package fenceline

import (
	"context"
	"database/sql/driver"
)

type recordingState int

const (
	recording recordingState = iota
	recordedWhole
	tooLarge
	// It has a type that a hit could not give back.
	unrecordable
)

// Its methods do nothing if it is nil.
type recorder struct {
	client     *Client
	decoding   *decoding
	key, lease string
	tags       []string
	maxBytes   int

	state recordingState
	// The header, and what has been recorded.
	value []byte
}

func (r *recorder) wantsRows() bool { return r != nil && r.state == recording }

func (r *recorder) begin(rows driver.Rows) {
	if r.wantsRows() {
		r.keep(appendColumns(r.value, fullRows{rows}))
	}
}

// Copies the row at once, since the driver reuses its bytes and the caller may change them.
func (r *recorder) add(row []driver.Value) {
	for i := 0; i < len(row) && r.wantsRows(); i++ {
		bytes, _ := row[i].([]byte)
		text, _ := row[i].(string)
		if len(r.value)+len(bytes)+len(text) > r.maxBytes {
			r.giveUp(tooLarge)
		} else {
			r.keep(appendValue(r.value, row[i], r.decoding))
		}
	}
}

func (r *recorder) keep(value []byte, ok bool) {
	if r.value = value; !ok {
		r.giveUp(unrecordable)
	} else if len(value) > r.maxBytes {
		r.giveUp(tooLarge)
	}
}

func (r *recorder) giveUp(why recordingState) {
	r.state, r.value = why, append([]byte(nil), r.value[:headerBytes]...)
}

func (r *recorder) end() {
	if r.wantsRows() {
		r.state = recordedWhole
	}
}

// Any reply will do: a result that is not stored costs the next reader a miss.
func (r *recorder) send(ctx context.Context) {
	switch {
	case r == nil:
	case r.state == recordedWhole:
		fill := appendCounted([]string{"FL.FILL", r.key, string(r.value), r.lease}, "DEPENDS", r.tags)
		r.client.queries.call(ctx, r.client.afterReport(fill)...)
	case r.state == tooLarge:
		r.client.queries.call(ctx, []string{"FL.OVERSIZE", string(r.value)})
	}
}
