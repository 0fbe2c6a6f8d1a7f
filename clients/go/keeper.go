package fenceline

import (
	"context"
	"errors"
	"net"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const (
	reportEvery     = 50 * time.Millisecond
	idleReportEvery = 500 * time.Millisecond
	// A sidecar that gave no map is asked again no sooner.
	askAgain = 5 * time.Second
	// How long closing a client waits for its last report to go.
	farewell = 100 * time.Millisecond
)

// Holds the map's connection. It reports the reads, sets the clock by each answer, and unmaps when the connection ends or
// the map is retired. No caller ever waits for that connection.
type keeper struct {
	*stripes
	options Options
	wanted  chan struct{}
	stop    context.CancelFunc
	stopped chan struct{}
	// The sidecar is there, and has no map that this client can read.
	isRefused atomic.Bool

	mutex sync.Mutex
	// While the map is in use.
	socket *net.UnixConn
}

func newKeeper(options Options) *keeper {
	ctx, stop := context.WithCancel(context.Background())
	k := &keeper{stripes: newStripes(), options: options, wanted: make(chan struct{}, 1), stop: stop, stopped: make(chan struct{})}
	go k.run(ctx)
	return k
}

// Gets the map, unless it has it.
func (k *keeper) want() {
	if k.options.HotEntries > 0 && len(k.wanted) == 0 {
		select {
		case k.wanted <- struct{}{}:
		default:
		}
	}
}

func (k *keeper) run(ctx context.Context) {
	defer close(k.stopped)
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-k.wanted:
			select {
			case <-time.After(k.attend(ctx)):
			case <-ctx.Done():
			}
		}
	}
}

// For as long as one connection lasts. Returns how long to wait before the next.
func (k *keeper) attend(ctx context.Context) time.Duration {
	c, err := dial(k.options)
	if err != nil {
		return retry
	}
	// The sidecar takes the connection's end to mean that the memory is free, so it comes last.
	defer c.Close()
	socket := c.Conn.(*net.UnixConn)
	if c.send([]string{"FL.MAP", strconv.Itoa(layoutVersion)}) != nil {
		return retry
	}
	region, err := receiveRegion(socket)
	if err != nil {
		return retry
	}
	defer unmap(region)
	reader := openReader(region)
	if k.isRefused.Store(reader == nil); reader == nil {
		return askAgain
	}
	a := &attached{reader: reader, endedBefore: reader.ended()}
	a.clock.base.Store(unsetClock)
	k.mutex.Lock()
	k.socket = socket
	k.set(a)
	k.mutex.Unlock()
	defer context.AfterFunc(ctx, k.detach)()

	wait := k.report(c, &a.clock)
	k.detach()
	last := k.reportAll()
	_ = c.SetDeadline(time.Now().Add(farewell))
	_ = c.send(last.command())
	return wait
}

// Until the map is retired or the connection ends.
func (k *keeper) report(c *connection, clock *sidecarClock) time.Duration {
	for busyUntil := now() + idleReportEvery; ; {
		report, asked := k.reportAll(), now()
		replies, err := c.call(k.options.Timeout, report.command())
		if err != nil {
			return retry
		}
		shown, isCurrent := replies[0].(int64)
		if !isCurrent {
			return 0
		}
		clock.set(uint64(shown), asked, now())
		if len(report.sample) > 0 {
			busyUntil = asked + idleReportEvery
		}
		pause := idleReportEvery
		if asked < busyUntil {
			pause = reportEvery
		}
		// Nothing comes unasked but the connection's end.
		_ = c.SetDeadline(time.Now().Add(pause))
		if _, err := c.reader.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
			return retry
		}
	}
}

// When it returns, no one reads the present map.
func (k *keeper) detach() {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	k.set(nil)
	if k.socket != nil {
		_ = k.socket.CloseRead()
		k.socket = nil
	}
}

func (k *keeper) close() {
	k.stop()
	k.detach()
	select {
	case <-k.stopped:
	case <-time.After(farewell):
	}
}
