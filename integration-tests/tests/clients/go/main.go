// go-redis and rueidis against two sidecars, whose sockets are the arguments.
package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
)

var ctx = context.Background()

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func expect(holds bool, what string) {
	if !holds {
		log.Panicf("expected %s", what)
	}
}

func goRedis(socket string, protocol int) {
	client := redis.NewClient(&redis.Options{Network: "unix", Addr: socket, Protocol: protocol, ClientName: "go"})
	key := fmt.Sprint("go", protocol)
	expect(errors.Is(client.Get(ctx, key).Err(), redis.Nil), "a miss")
	must(client.Set(ctx, key, "v", 20*time.Second).Result())
	expect(!must(client.SetNX(ctx, key, "lost", time.Second).Result()), "NX to fail")
	replies := must(client.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
		pipe.Get(ctx, key)
		pipe.PTTL(ctx, key)
		return nil
	}))
	expect(replies[0].(*redis.StringCmd).Val() == "v" && replies[1].(*redis.DurationCmd).Val() > 0, "the value and its TTL")
	expect(must(client.Command(ctx).Result())["get"].ReadOnly, "COMMAND to parse")
	must(client.SlowLogGet(ctx, 10).Result())
	expect(must(client.Del(ctx, key).Result()) == 1, "DEL to count the key")
}

func rueidisCache(here, other string) {
	dial := func(ctx context.Context, path string, dialer *net.Dialer, _ *tls.Config) (net.Conn, error) {
		return dialer.DialContext(ctx, "unix", path)
	}
	client := must(rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{here}, DialCtxFn: dial}))
	read := func() rueidis.RedisResult {
		return client.DoCache(ctx, client.B().Get().Key("shared").Cache(), time.Hour)
	}
	must(client.Do(ctx, client.B().Set().Key("shared").Value("old").Build()).ToString())
	expect(must(read().ToString()) == "old", "the value")
	again := read()
	expect(again.IsCacheHit(), "a hit in the client")
	expect(again.CachePTTL() <= 30_000, "the client to honour PTTL")

	must(redis.NewClient(&redis.Options{Network: "unix", Addr: other}).Del(ctx, "shared").Result())
	for deadline := time.Now().Add(20 * time.Second); !rueidis.IsRedisNil(read().Error()); time.Sleep(10 * time.Millisecond) {
		expect(time.Now().Before(deadline), "the client's cache to be invalidated")
	}
}

func main() {
	goRedis(os.Args[1], 2)
	goRedis(os.Args[1], 3)
	rueidisCache(os.Args[1], os.Args[2])
	fmt.Println("passed")
}
