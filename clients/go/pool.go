// The connection pool.

package fenceline

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"
)

// While the sidecar is unreachable, one request at a time probes it, at most this often.
const retryInterval = 100 * time.Millisecond

// A bounded set of connections. After a failure, requests fail at once until retryAt.
type pool struct {
	options Options
	permits chan struct{}

	mutex sync.Mutex
	idle  []*connection
	// Zero while the sidecar answers.
	retryAt time.Duration
	probing bool
	closed  bool
}

func newPool(options Options) *pool {
	return &pool{options: options, permits: make(chan struct{}, options.Connections)}
}

// Returns a reply for each command. The error is ErrUnreachable or the context's.
func (p *pool) call(ctx context.Context, commands ...[]string) ([]any, error) {
	select {
	case p.permits <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if ctx.Done() == nil {
		return p.callWithPermit(commands)
	}
	// The request runs on if its caller leaves, so a silent sidecar is noticed even if every caller's deadline is short.
	var replies []any
	done := make(chan error, 1)
	go func() {
		var err error
		replies, err = p.callWithPermit(commands)
		done <- err
	}()
	select {
	case err := <-done:
		return replies, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (p *pool) callWithPermit(commands [][]string) ([]any, error) {
	defer func() { <-p.permits }()
	p.mutex.Lock()
	if p.closed || (p.retryAt != 0 && (p.probing || now() < p.retryAt)) {
		p.mutex.Unlock()
		return nil, ErrUnreachable
	}
	p.probing = p.retryAt != 0
	var c *connection
	if last := len(p.idle) - 1; last >= 0 {
		c, p.idle = p.idle[last], p.idle[:last]
	}
	p.mutex.Unlock()

	c, replies, err := p.callOn(c, commands)
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.probing, p.retryAt = false, 0
	if err == nil {
		p.idle = append(p.idle, c)
	}
	if err != nil || p.closed {
		p.closeIdle()
		p.retryAt = now() + retryInterval
		return nil, ErrUnreachable
	}
	return replies, nil
}

func (p *pool) callOn(c *connection, commands [][]string) (_ *connection, replies []any, err error) {
	wasIdle := c != nil
	if !wasIdle {
		if c, err = dial(p.options); err != nil {
			return nil, nil, err
		}
	}
	if replies, err = c.call(p.options.Timeout, commands...); err != nil {
		c.Close()
		// An idle connection may be from before a restart. Every command here can be sent twice.
		if wasIdle && !errors.Is(err, os.ErrDeadlineExceeded) {
			return p.callOn(nil, commands)
		}
	}
	return c, replies, err
}

func (p *pool) closeIdle() {
	for _, c := range p.idle {
		c.Close()
	}
	p.idle = nil
}

func (p *pool) close() {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.closed = true
	p.closeIdle()
}
