package fenceline

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"
)

// While the sidecar is away one request at a time looks for it, no more often than this.
const retry = 100 * time.Millisecond

// Connections for requests, and the knowledge that the sidecar is away.
type pool struct {
	options Options
	turns   chan struct{}

	mutex sync.Mutex
	idle  []*connection
	// Zero while the sidecar answers.
	awayUntil time.Duration
	probing   bool
	closed    bool
}

func newPool(options Options) *pool {
	return &pool{options: options, turns: make(chan struct{}, options.Connections)}
}

// It returns a reply for each command. The error is ErrUnreachable or the context's.
func (p *pool) call(ctx context.Context, commands ...[]string) ([]any, error) {
	select {
	case p.turns <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if ctx.Done() == nil {
		return p.takeTurn(commands)
	}
	// The request runs on if its caller leaves, so a silent sidecar is noticed even by callers in a hurry.
	var replies []any
	done := make(chan error, 1)
	go func() {
		var err error
		replies, err = p.takeTurn(commands)
		done <- err
	}()
	select {
	case err := <-done:
		return replies, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (p *pool) takeTurn(commands [][]string) ([]any, error) {
	defer func() { <-p.turns }()
	p.mutex.Lock()
	if p.closed || (p.awayUntil != 0 && (p.probing || now() < p.awayUntil)) {
		p.mutex.Unlock()
		return nil, ErrUnreachable
	}
	p.probing = p.awayUntil != 0
	var c *connection
	if last := len(p.idle) - 1; last >= 0 {
		c, p.idle = p.idle[last], p.idle[:last]
	}
	p.mutex.Unlock()

	c, replies, err := p.callOn(c, commands)
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.probing, p.awayUntil = false, 0
	if err == nil {
		p.idle = append(p.idle, c)
	}
	if err != nil || p.closed {
		p.closeIdle()
		p.awayUntil = now() + retry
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
