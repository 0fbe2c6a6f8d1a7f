// What a read inside a loader sends, and what it passes to the enclosing fill.

package fenceline

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"
)

const refreshReply = "%4\r\n+status\r\n+hit\r\n+value\r\n+old\r\n+lease\r\n+L\r\n+receipt\r\n+OLD\r\n"

func loadValue(context.Context) (Row, error) { return Row{Value: []byte("v")}, nil }

func TestOuterFillNamesTheValueThatTheInnerReadReturned(t *testing.T) {
	fail := func(context.Context) (Row, error) { return Row{}, errors.New("down") }
	const innerFill, outerFill = "[FL.SET inner v LEASE L RECEIPT]", "[FL.SET outer v LEASE L"
	for name, c := range map[string]struct {
		replies  []any
		inner    Loader
		lastSent string
	}{
		"refreshed":      {[]any{refreshReply, "$3\r\nNEW\r\n"}, loadValue, outerFill + " USES 1 NEW]"},
		"failed refresh": {[]any{refreshReply}, fail, outerFill + " USES 1 OLD]"},
		"failed load":    {[]any{missReply}, fail, outerFill + "]"},
		"immutable":      {[]any{missReply, "+OK\r\n"}, loadValue, outerFill + "]"},
		"stale":          {[]any{"-STALE origin=go\r\n"}, loadValue, "[FL.GET inner RECEIPT]"},
		"lost fill":      {[]any{missReply, nil, nil}, loadValue, innerFill},
	} {
		client, received := scripted(t, append(append([]any{missReply}, c.replies...), "+OK\r\n")...)
		_, _ = client.GetOrLoad(context.Background(), "outer", func(ctx context.Context) (Row, error) {
			_, _ = client.GetOrLoad(ctx, "inner", c.inner)
			return loadValue(ctx)
		})
		if !strings.HasSuffix(received(), c.lastSent+"]") {
			t.Errorf("%s: it sent %s", name, received())
		}
	}
}

func TestInnerReadDoesNotQueueBehindReadsThatWaitForTheOuterFill(t *testing.T) {
	client, _ := scripted(t, missReply, missReply, "+OK\r\n", "+OK\r\n")
	ctx, stop := context.WithTimeout(context.Background(), 30*time.Second)
	defer stop()
	_, err := client.GetOrLoad(ctx, "outer", func(ctx context.Context) (Row, error) {
		for range cap(client.reads.permits) {
			client.reads.permits <- struct{}{}
		}
		_, err := client.GetOrLoad(ctx, "inner", loadValue)
		return Row{}, err
	})
	if err != nil {
		t.Error(err)
	}
}

func TestContextThatOutlivesItsLoaderReadsAsUsual(t *testing.T) {
	client, received := scripted(t, missReply, "+OK\r\n", missReply, "+OK\r\n")
	var kept context.Context
	_, _ = client.GetOrLoad(context.Background(), "k", func(ctx context.Context) (Row, error) {
		kept = ctx
		return loadValue(ctx)
	})
	if _, err := client.GetOrLoad(kept, "k", loadValue); err != nil || strings.Contains(received(), "RECEIPT") {
		t.Errorf("it got %v, and sent %s", err, received())
	}
}
