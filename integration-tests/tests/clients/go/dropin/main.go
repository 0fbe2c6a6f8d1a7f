// Sends what Gitea's cache and GitLab's set caches send, through go-redis in both protocols, to the socket that
// is the argument, and prints every answer.
package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"
)

var ctx = context.Background()

func show(commands ...redis.Cmder) {
	for _, command := range commands {
		if members, ok := command.(*redis.StringSliceCmd); ok {
			slices.Sort(members.Val())
		}
		fmt.Println(command)
	}
}

func batch(commands []redis.Cmder, err error) {
	show(commands...)
	fmt.Println(err)
}

// Gitea lists each key that it writes in a hash, and flushes its cache by deleting those keys.
func gitea(c *redis.Client, id int) {
	const index = "MacaronCache"
	keys := []string{"captcha:Ab3", fmt.Sprintf("commits-count-%d-ref-main", id), fmt.Sprintf("%d-topic", id), fmt.Sprintf("last_commit:%d", id), "ref:no-longer-ours"}
	show(c.Ping(ctx))
	for _, key := range keys {
		show(c.Get(ctx, key), c.Set(ctx, key, "41", 16*time.Hour), c.HSet(ctx, index, key, "0"), c.Get(ctx, key), c.Exists(ctx, key))
	}
	show(c.Incr(ctx, keys[0]), c.Decr(ctx, keys[0]), c.TTL(ctx, keys[4]), c.MGet(ctx, keys...), c.Exists(ctx, keys...))
	show(c.Del(ctx, keys[1]), c.HDel(ctx, index, keys[1]), c.Exists(ctx, keys[1]))
	listed := c.HKeys(ctx, index)
	show(listed)
	show(c.Del(ctx, listed.Val()...), c.Del(ctx, index), c.MGet(ctx, keys...))
	// Its queues.
	show(c.SAdd(ctx, "queue_unique", "job"), c.RPush(ctx, "queue", "job"), c.LLen(ctx, "queue"), c.LPop(ctx, "queue"), c.LPop(ctx, "queue"), c.SRem(ctx, "queue_unique", "job"))
}

func gitlab(c *redis.Client) {
	const key = "cache:gitlab:branch_names:acme/widgets:1:set"
	batch(c.TxPipelined(ctx, func(p redis.Pipeliner) error {
		p.Unlink(ctx, key)
		p.SAdd(ctx, key, "main", "größe", "")
		p.SAdd(ctx, key, "topic", "main")
		p.Expire(ctx, key, 14*24*time.Hour)
		return nil
	}))
	batch(c.TxPipelined(ctx, func(p redis.Pipeliner) error {
		p.SMembers(ctx, key)
		p.SIsMember(ctx, key, "topic")
		p.Exists(ctx, key)
		return nil
	}))
	batch(c.Pipelined(ctx, func(p redis.Pipeliner) error {
		p.SScan(ctx, key, 0, "ma*", 100)
		p.SCard(ctx, key)
		p.SMIsMember(ctx, key, "main", "none")
		p.Incr(ctx, key)
		p.Get(ctx, "none")
		p.Unlink(ctx, key, "none")
		return nil
	}))
}

func others(c *redis.Client) {
	show(c.ZAdd(ctx, "{z}", redis.Z{Score: 1.5, Member: "a"}, redis.Z{Score: -1e300, Member: "b"}), c.ZIncrBy(ctx, "{z}", 0.1, "a"), c.ZRangeWithScores(ctx, "{z}", 0, -1))
	show(c.ZUnionStore(ctx, "{z}2", &redis.ZStore{Keys: []string{"{z}"}}), c.HSet(ctx, "h", "f", 1), c.HGetAll(ctx, "h"), c.HIncrBy(ctx, "h", "f", 2), c.Do(ctx, "HSET", "h"))
	show(c.BLPop(ctx, time.Second, "empty"), c.RPush(ctx, "l", "x"), c.BRPop(ctx, 0, "l"), c.SetNX(ctx, "lock", "me", time.Minute), c.SetNX(ctx, "lock", "you", time.Minute))
	release := redis.NewScript("if redis.call('GET', KEYS[1]) == ARGV[1] then return {redis.call('DEL', KEYS[1]), 'done'} end return false")
	show(release.Run(ctx, c, []string{"lock"}, "you"), release.Load(ctx, c), release.Exists(ctx, c), release.EvalSha(ctx, c, []string{"lock"}, "me"))
	for _, interferes := range []bool{false, true} {
		fmt.Println(c.Watch(ctx, func(tx *redis.Tx) error {
			show(tx.Get(ctx, "counter"))
			if interferes {
				show(c.IncrBy(ctx, "counter", 10))
			}
			batch(tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Incr(ctx, "counter").Err() }))
			return nil
		}, "counter"))
	}
	show(c.Get(ctx, "counter"), c.Del(ctx, "{z}", "{z}2", "h", "counter"))
}

func main() {
	for _, protocol := range []int{2, 3} {
		c := redis.NewClient(&redis.Options{Network: "unix", Addr: os.Args[1], Protocol: protocol, MaxRetries: -1, ReadTimeout: time.Minute})
		gitea(c, protocol)
		gitlab(c)
		others(c)
	}
}
