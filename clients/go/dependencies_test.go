// How dependencies reach a fill.

package fenceline

import (
	"context"
	"fmt"
	"net"
	"path/filepath"
	"testing"
)

const missReply = "%2\r\n$6\r\nstatus\r\n$4\r\nmiss\r\n$5\r\nlease\r\n$1\r\nL\r\n"

func scripted(t *testing.T, replies ...any) (*Client, func() string) {
	socket, sidecar := filepath.Join(t.TempDir(), "s"), &script{replies: replies}
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	go sidecar.serve(listener)
	client := New(Options{Socket: socket, HotEntries: -1})
	t.Cleanup(func() { client.Close(); listener.Close() })
	return client, func() string {
		sidecar.Lock()
		defer sidecar.Unlock()
		return fmt.Sprint(sidecar.received)
	}
}

func TestManyKeysHaveCommonDependenciesAndTheirOwn(t *testing.T) {
	client, received := scripted(t, missReply, missReply, "+OK\r\n", "+OK\r\n")
	client.GetOrLoadMany(context.Background(), []string{"a", "b"}, func(ctx context.Context, _ []string) (map[string]Row, error) {
		DependsOn(ctx, "all")
		KeyDependsOn(ctx, "b", "own")
		return map[string]Row{"a": {Value: []byte("A")}}, nil
	})
	const expected = "[[FL.GET a] [FL.GET b] [FL.SET a A LEASE L DEPENDS 1 all] [FL.SET b  LEASE L ABSENT DEPENDS 2 all own]]"
	if received() != expected {
		t.Errorf("it sent %s", received())
	}
}

func TestDependenciesNamedOutsideALoaderAreNotLostInSilence(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("it did not panic")
		}
	}()
	DependsOn(context.Background(), "k")
}

func TestLoadIsNotJoinedAfterAnotherKeyIsInvalidated(t *testing.T) {
	client, _ := scripted(t, missReply, "_\r\n", "-FENCED reason=invalidated\r\n")
	arrived := now()
	value, err := client.GetOrLoad(context.Background(), "list", func(ctx context.Context) (Row, error) {
		before := client.flights.find("list", arrived)
		_, err := client.Invalidate(ctx, "row")
		if after := client.flights.find("list", arrived); before == nil || after != nil {
			t.Errorf("a reader would join %v before, and %v after", before, after)
		}
		return Row{Value: []byte("old")}, err
	})
	if string(value) != "old" {
		t.Errorf("its own caller got %q, %v", value, err)
	}
}
