// The client against ../vectors.json, its single flight, and its rate limit.

package fenceline

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"testing"
	"time"
)

type vectorStep struct {
	Get, Invalidate, Outcome string
	Sidecar                  [][2]any
	Loader                   *struct {
		Value, Error *string
		Version      *int64
		DependsOn    []string `json:"depends_on"`
	}
}

var vectors struct {
	Reads []struct {
		Name        string
		Missing     bool
		FallThrough int `json:"fall_through_per_s"`
		Steps       []vectorStep
	}
}

func TestMain(m *testing.M) {
	text, err := os.ReadFile("../vectors.json")
	if err = errors.Join(err, json.Unmarshal(text, &vectors)); err != nil || len(vectors.Reads) == 0 {
		panic(err)
	}
	os.Exit(m.Run())
}

// A fake sidecar that gives scripted replies, and refuses the map. A reply that is not a string closes the connection.
type script struct {
	sync.Mutex
	replies, received []any
	isMapRequested    bool
}

func (s *script) serve(listener net.Listener) {
	for c, err := listener.Accept(); err == nil; c, err = listener.Accept() {
		go s.follow(c)
	}
}

func (s *script) follow(c net.Conn) {
	defer c.Close()
	reader := bufio.NewReader(c)
	for request, err := receive(reader); err == nil; request, err = receive(reader) {
		reply, ok := s.reply(request.([]any)).(string)
		if !ok {
			return
		}
		fmt.Fprint(c, reply)
	}
}

func (s *script) reply(words []any) (reply any) {
	for i, word := range words {
		words[i] = string(word.([]byte))
	}
	if words[0] == "HELLO" {
		return "%0\r\n"
	}
	s.Lock()
	defer s.Unlock()
	if words[0] == "FL.MAP" {
		s.isMapRequested = true
		return "-ERR cannot make the map\r\n"
	}
	s.received = append(s.received, words)
	if len(s.replies) > 0 {
		reply, s.replies = s.replies[0], s.replies[1:]
	}
	return reply
}

func call(client *Client, step vectorStep) (outcome string, loaded bool) {
	var err error
	if step.Invalidate != "" {
		outcome, err = client.Invalidate(context.Background(), step.Invalidate)
		outcome = "position " + cmp.Or(outcome, "none")
	} else {
		var value []byte
		value, err = client.GetOrLoad(context.Background(), step.Get, func(ctx context.Context) (Row, error) {
			if step.Loader != nil {
				DependsOn(ctx, step.Loader.DependsOn...)
			}
			switch loaded = true; {
			case step.Loader == nil || step.Loader.Value == nil && step.Loader.Error == nil:
				return Row{}, ErrAbsent
			case step.Loader.Error != nil:
				return Row{}, errors.New("load error " + *step.Loader.Error)
			}
			return Row{[]byte(*step.Loader.Value), step.Loader.Version}, nil
		})
		outcome = "value " + string(value)
	}
	if refusal, ok := err.(RefusedError); ok {
		return "refused " + string(refusal), loaded
	} else if err != nil {
		return cmp.Or(map[error]string{ErrAbsent: "absent", ErrShed: "shed", ErrUnreachable: "unreachable"}[err], err.Error()), loaded
	}
	return outcome, loaded
}

func TestReadsFollowTheSharedVectorsWithSharedMemoryOff(t *testing.T) { followVectors(t, -1) }

func TestReadsFollowTheSharedVectorsIfTheSidecarRefusesTheMap(t *testing.T) { followVectors(t, 0) }

func followVectors(t *testing.T, hotEntries int) {
	for _, vector := range vectors.Reads {
		socket, sidecar := filepath.Join(t.TempDir(), "resp.sock"), &script{}
		if !vector.Missing {
			listener, err := net.Listen("unix", socket)
			if err != nil {
				t.Fatal(err)
			}
			defer listener.Close()
			go sidecar.serve(listener)
		}
		client := New(Options{Socket: socket, HotEntries: hotEntries, FallThroughPerSecond: cmp.Or(vector.FallThrough, -1)})
		defer client.Close()
		for _, step := range vector.Steps {
			var expected []any
			sidecar.Lock()
			for _, exchange := range step.Sidecar {
				expected, sidecar.replies = append(expected, exchange[0]), append(sidecar.replies, exchange[1])
			}
			sidecar.Unlock()
			outcome, loaded := call(client, step)
			sidecar.Lock()
			if outcome != step.Outcome || loaded != (step.Loader != nil) || !reflect.DeepEqual(sidecar.received, expected) {
				t.Errorf("%s: got %q, loaded %v, sent %q", vector.Name, outcome, loaded, sidecar.received)
			}
			if hotEntries < 0 && sidecar.isMapRequested {
				t.Errorf("%s: the client asked for the map", vector.Name)
			}
			sidecar.received = nil
			sidecar.Unlock()
		}
	}
}

func TestLoadThatItsCallerLeftIsTakenOverAndALateReaderJoinsNone(t *testing.T) {
	client := New(Options{Socket: filepath.Join(t.TempDir(), "none")})
	defer client.Close()
	ctx, leave := context.WithCancel(context.Background())
	arrived, joined := now(), (*flight)(nil)
	_, err := client.GetOrLoad(ctx, "k", func(ctx context.Context) (Row, error) {
		joined = client.flights.find("k", arrived)
		if client.flights.find("k", now()+maxHeadStart) != nil {
			t.Error("a late reader could join")
		}
		leave()
		return Row{}, ctx.Err()
	})
	if _, other := joined.wait(context.Background()); err != context.Canceled || other != errAbandoned {
		t.Errorf("its caller got %v, and the other %v", err, other)
	}
}

func TestReaderThatComesDuringALoadWaitsForItAndDoesNotLoad(t *testing.T) {
	client, arrived := New(Options{Socket: filepath.Join(t.TempDir(), "none")}), now()
	defer client.Close()
	left, leave := context.WithCancel(context.Background())
	leave()
	var joined *flight
	_, _ = client.GetOrLoad(context.Background(), "k", func(context.Context) (Row, error) {
		joined = client.flights.find("k", arrived)
		if led, other := client.flights.enter("k", arrived); led != nil || other != joined {
			t.Error("it would load")
		} else if _, err := other.wait(left); err != context.Canceled {
			t.Error("it did not wait")
		}
		return Row{Value: []byte("a")}, nil
	})
	if value, err := joined.wait(context.Background()); string(value) != "a" {
		t.Errorf("it got %q, %v", value, err)
	}
}

func TestLimiterAllowsASecondsWorthAtOnceAndThenItsRate(t *testing.T) {
	limiter, taken := limiter{perSecond: 10}, 0
	for ms := range 2001 {
		if limiter.take(time.Duration(ms) * time.Millisecond) {
			taken++
		}
	}
	if taken != 30 {
		t.Errorf("it allowed %d in two seconds", taken)
	}
}
