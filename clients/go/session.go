// Fetches the map from the sidecar, and keeps it in use.

package fenceline

import (
	"context"
	"errors"
	"net"
	"os"
	"strconv"
	"sync"
	"time"
)

const (
	reportEvery     = 50 * time.Millisecond
	idleReportEvery = 500 * time.Millisecond
	// How long to wait before asking again a sidecar that gave no map.
	refusedRetry = 5 * time.Second
	// How long closing a client waits for its last report to be sent.
	closeTimeout = 100 * time.Millisecond
)

// Owns the map's connection, in a goroutine that no reader waits for. It reports the reads, sets the clock from each reply,
// and unmaps when the connection ends or the sidecar replaces the map.
type mapSession struct {
	*stripes
	options     Options
	mapRequests chan struct{}
	stop        context.CancelFunc
	stopped     chan struct{}

	mutex sync.Mutex
	// Nil unless the map is in use.
	socket *net.UnixConn
}

func newMapSession(options Options) *mapSession {
	ctx, stop := context.WithCancel(context.Background())
	s := &mapSession{stripes: newStripes(), options: options, mapRequests: make(chan struct{}, 1), stop: stop, stopped: make(chan struct{})}
	go s.run(ctx)
	return s
}

// Has the goroutine fetch the map, unless it has one or shared memory is off. It never blocks.
func (s *mapSession) requestMap() {
	if s.options.HotEntries >= 0 && len(s.mapRequests) == 0 {
		select {
		case s.mapRequests <- struct{}{}:
		default:
		}
	}
}

func (s *mapSession) run(ctx context.Context) {
	defer close(s.stopped)
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-s.mapRequests:
			select {
			case <-time.After(s.useConnection(ctx)):
			case <-ctx.Done():
			}
		}
	}
}

// Fetches the map and keeps it until the connection ends. Returns how long to wait before the next connection.
func (s *mapSession) useConnection(ctx context.Context) time.Duration {
	c, err := dial(s.options)
	if err != nil {
		return retryInterval
	}
	// The sidecar takes the connection's end to mean that the memory is free, so close it after unmapping.
	defer c.Close()
	socket := c.Conn.(*net.UnixConn)
	if c.send([]string{"FL.MAP", strconv.Itoa(layoutVersion)}) != nil {
		return retryInterval
	}
	region, err := receiveRegion(socket)
	if err != nil {
		return retryInterval
	}
	defer unmap(region)
	reader := openReader(region)
	if reader == nil {
		return refusedRetry
	}
	m := &mapping{reader: reader, endedBefore: reader.ended()}
	m.clock.base.Store(unsetClock)
	s.mutex.Lock()
	s.socket = socket
	s.set(m)
	s.mutex.Unlock()
	defer context.AfterFunc(ctx, s.detach)()

	wait := s.report(c, &m.clock)
	s.detach()
	last := s.reportAll()
	_ = c.SetDeadline(time.Now().Add(closeTimeout))
	_ = c.send(last.command())
	return wait
}

// Sends reports until the map is replaced or the connection ends. Returns how long to wait before the next connection.
func (s *mapSession) report(c *connection, clock *sidecarClock) time.Duration {
	for busyUntil := now() + idleReportEvery; ; {
		report, asked := s.reportAll(), now()
		replies, err := c.call(s.options.Timeout, report.command())
		if err != nil {
			return retryInterval
		}
		sidecarNs, isCurrent := replies[0].(int64)
		if !isCurrent {
			return 0
		}
		clock.set(uint64(sidecarNs), asked, now())
		if len(report.sample) > 0 {
			busyUntil = asked + idleReportEvery
		}
		pause := idleReportEvery
		if asked < busyUntil {
			pause = reportEvery
		}
		// The sidecar sends nothing unasked, so this read is a sleep that ends early if the connection does.
		_ = c.SetDeadline(time.Now().Add(pause))
		if _, err := c.reader.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
			return retryInterval
		}
	}
}

// Gives up the current map. When it returns, no goroutine is reading that map.
func (s *mapSession) detach() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.set(nil)
	if s.socket != nil {
		_ = s.socket.CloseRead()
		s.socket = nil
	}
}

func (s *mapSession) close() {
	s.stop()
	s.detach()
	select {
	case <-s.stopped:
	case <-time.After(closeTimeout):
	}
}
