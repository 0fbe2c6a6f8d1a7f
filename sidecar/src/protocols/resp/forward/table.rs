//! The commands that `shared` keys take, and where their keys are.

use std::sync::LazyLock;

use foldhash::HashMap;

use crate::protocols::resp::wire::{Argument, Arguments, is, key, parsed};

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keys {
    /// This many arguments, right after the name.
    First(usize),
    All,
    AllButLast,
    AfterFirst,
    EveryOther,
    /// The argument after a subcommand.
    Second,
    /// The first half of what follows the word STREAMS, which is looked for after this many arguments.
    Streams(usize),
    /// The argument at index `at` counts the keys that follow it. If `leading`, the first argument is a key too.
    Counted {
        at: usize,
        leading: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Reads,
    Writes,
    /// The command may wait for ever, and may write.
    Blocks,
}

/// What the sidecar needs to know to forward one of Redis's commands.
#[derive(Clone, Copy)]
pub struct Spec {
    pub name: &'static str,
    keys: Keys,
    pub effect: Effect,
}

const GROUPS: [(Keys, Effect, &str); 22] = [
    (
        Keys::First(1),
        Effect::Reads,
        "get strlen getrange substr getbit bitcount bitpos type ttl pttl expiretime pexpiretime dump lindex llen lpos lrange scard \
         sismember smismember smembers srandmember sscan hexists hget hgetall hkeys hlen hmget hrandfield hscan hstrlen hvals httl \
         hpttl zcard zcount zlexcount zmscore zrandmember zrange zrangebylex zrangebyscore zrank zrevrange zrevrangebylex \
         zrevrangebyscore zrevrank zscan zscore xlen xpending xrange xrevrange geodist geohash geopos geosearch",
    ),
    (
        Keys::First(1),
        Effect::Writes,
        "set setex psetex setnx setrange setbit bitfield append getset getdel getex incr incrby incrbyfloat decr decrby expire pexpire \
         expireat pexpireat persist restore linsert lpop lpush lpushx lrem lset ltrim rpop rpush rpushx sadd spop srem hdel hincrby \
         hincrbyfloat hmset hset hsetnx hexpire hpexpire hpersist zadd zincrby zpopmax zpopmin zrem zremrangebylex zremrangebyrank \
         zremrangebyscore pfadd xack xadd xautoclaim xclaim xdel xsetid xtrim geoadd",
    ),
    (Keys::First(2), Effect::Reads, "lcs"),
    (Keys::First(2), Effect::Writes, "rename renamenx copy lmove rpoplpush smove zrangestore"),
    (Keys::First(2), Effect::Blocks, "blmove brpoplpush"),
    (Keys::All, Effect::Reads, "mget exists touch watch sdiff sinter sunion pfcount"),
    (Keys::All, Effect::Writes, "del unlink sdiffstore sinterstore sunionstore pfmerge"),
    (Keys::AllButLast, Effect::Blocks, "blpop brpop bzpopmax bzpopmin"),
    (Keys::AfterFirst, Effect::Writes, "bitop"),
    (Keys::EveryOther, Effect::Writes, "mset msetnx"),
    (Keys::Counted { at: 0, leading: false }, Effect::Reads, "sintercard zdiff zinter zintercard zunion"),
    (Keys::Counted { at: 0, leading: false }, Effect::Writes, "lmpop zmpop"),
    (Keys::Counted { at: 1, leading: false }, Effect::Reads, "eval_ro evalsha_ro fcall_ro"),
    (Keys::Counted { at: 1, leading: false }, Effect::Writes, "eval evalsha fcall"),
    (Keys::Counted { at: 1, leading: false }, Effect::Blocks, "blmpop bzmpop"),
    (Keys::Counted { at: 1, leading: true }, Effect::Writes, "zdiffstore zinterstore zunionstore"),
    (Keys::Second, Effect::Reads, "xinfo object"),
    (Keys::Second, Effect::Writes, "xgroup"),
    (Keys::Streams(0), Effect::Blocks, "xread"),
    (Keys::Streams(3), Effect::Blocks, "xreadgroup"),
    (Keys::First(0), Effect::Reads, "time publish pubsub script"),
    (Keys::First(0), Effect::Blocks, "subscribe psubscribe unsubscribe punsubscribe"),
];

static SPECS: LazyLock<HashMap<&'static [u8], Spec>> = LazyLock::new(|| {
    let specs =
        GROUPS.iter().flat_map(|&(keys, effect, names)| names.split(' ').map(move |name| Spec { name, keys, effect }));
    specs.map(|spec| (spec.name.as_bytes(), spec)).collect()
});

/// Looks a command up by its name, in any case.
pub fn find_spec(name: Argument<'_>) -> Option<Spec> {
    let (name, mut lower) = (name?, [0; 20]);
    let lower = lower.get_mut(..name.len())?;
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    SPECS.get(&*lower).copied()
}

impl Spec {
    pub fn subscribes(self) -> bool {
        self.name.ends_with("subscribe")
    }

    /// The keys among `arguments`. If some are missing it yields the rest, and leaves the error to Redis.
    pub fn keys<'a>(self, arguments: Arguments<'a>) -> impl Iterator<Item = &'a [u8]> {
        let (leading, from, count, step) = match self.keys {
            Keys::First(count) => (0, 0, count, 1),
            Keys::All => (0, 0, usize::MAX, 1),
            Keys::AllButLast => (0, 0, arguments.len().saturating_sub(1), 1),
            Keys::AfterFirst => (0, 1, usize::MAX, 1),
            Keys::EveryOther => (0, 0, usize::MAX, 2),
            Keys::Second => (0, 1, 1, 1),
            Keys::Streams(skipped) => {
                let word = (skipped..arguments.len()).find(|&index| is(arguments[index], "streams"));
                word.map_or((0, 0, 0, 1), |word| (0, word + 1, (arguments.len() - word) / 2, 1))
            }
            Keys::Counted { at, leading } => {
                (usize::from(leading), at + 1, arguments.get(at).and_then(|&count| parsed(count)).unwrap_or(0), 1)
            }
        };
        let keys = arguments.iter().take(leading).chain(arguments.iter().skip(from).take(count).step_by(step));
        keys.copied().map(key)
    }
}
