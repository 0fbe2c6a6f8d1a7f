//! A connection for Pub/Sub. A sidecar has one for each subscriber, so it reads RESP3 itself: the `redis` crate would
//! take memory for a large message unasked, and keep it.

use std::{io, sync::Arc, time::Duration};

use redis::{Cmd, Value, cmd, parse_redis_value};
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, WriteHalf, split},
    sync::mpsc,
    time::timeout,
};

use crate::{
    Error,
    connect::{Dialer, Driver, Stream},
    reply_limit::{ReplyBudget, too_large},
};

const BUFFER_BYTES: usize = 4 << 10;
/// A message up to this size does not wait for room.
const SMALL_BYTES: usize = 16 << 10;

/// Called with each push message, its kind first, and with `None` when the connection has ended.
pub type PushListener = Box<dyn Fn(Option<Vec<Value>>) + Send + Sync>;

/// One value from Redis: the byte that gives its type, and all that is nested in it as a flat list.
type Frame = (u8, Vec<Value>);

/// It closes when it is dropped.
pub struct Subscription {
    writer: WriteHalf<Box<dyn Stream>>,
    replies: mpsc::Receiver<Frame>,
    time_limit: Duration,
    _driver: Driver,
}

impl Subscription {
    pub(crate) async fn open(
        dialer: &Dialer,
        stream: Box<dyn Stream>,
        time_limit: Duration,
        listener: PushListener,
    ) -> io::Result<Subscription> {
        let ((reader, writer), (sender, replies)) = (split(stream), mpsc::channel(1));
        let (mut reader, budget) = (BufReader::with_capacity(BUFFER_BYTES, reader), dialer.budget.get().cloned());
        let driver = dialer.drive(async move {
            while let Ok(frame) = read_frame(&mut reader, budget.as_ref(), time_limit).await {
                match frame {
                    (b'>', parts) => listener(Some(parts)),
                    reply => _ = sender.send(reply).await,
                }
            }
            listener(None);
        });
        let mut subscription = Subscription { writer, replies, time_limit, _driver: driver };
        subscription.write(&dialer.hello().get_packed_command()).await?;
        match subscription.reply().await?.1.first() {
            Some(Value::ServerError(error)) => Err(io::Error::other(error.to_string())),
            _ => Ok(subscription),
        }
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer.write_all(bytes).await?;
        self.writer.flush().await
    }

    async fn reply(&mut self) -> io::Result<Frame> {
        self.replies.recv().await.ok_or_else(|| io::Error::other("the connection has ended"))
    }

    /// Returns once the listener has had all the command's confirmations. The reply is nil unless Redis gave one.
    pub async fn send(&mut self, command: &Cmd) -> Result<Value, Error> {
        let time_limit = self.time_limit;
        let exchange = async {
            // Every user may run HELLO, and only its reply is a map, so it marks the end.
            self.write(&[command.get_packed_command(), cmd("HELLO").arg(3).get_packed_command()].concat()).await?;
            let mut reply = Value::Nil;
            while let (kind, mut parts) = self.reply().await?
                && kind != b'%'
            {
                reply = parts.pop().unwrap_or_default();
            }
            io::Result::Ok(reply)
        };
        let reply = timeout(time_limit, exchange).await.unwrap_or_else(|_| Err(io::Error::other("no answer in time")));
        reply.map_err(|error| Error::OutcomeUnknown(error.to_string()))
    }
}

/// A large message waits in Redis until there is room for it, and must then arrive within `time_limit`.
async fn read_frame(
    reader: &mut (impl AsyncBufRead + Unpin),
    budget: Option<&Arc<ReplyBudget>>,
    time_limit: Duration,
) -> io::Result<Frame> {
    let (mut kind, mut parts, mut left, mut line) = (None, Vec::new(), 1_usize, Vec::new());
    let mut spare_bytes = budget.map_or(usize::MAX, |budget| budget.limit.max_bytes);
    while left > 0 {
        left -= 1;
        line.clear();
        reader.take(BUFFER_BYTES as u64).read_until(b'\n', &mut line).await?;
        let (&first, text) = line.split_first().ok_or(io::ErrorKind::UnexpectedEof)?;
        kind.get_or_insert(first);
        let length =
            str::from_utf8(text).ok().and_then(|text| text.trim_end().parse::<u32>().ok()).unwrap_or(0) as usize;
        let bytes = size_of::<Value>() + if first == b'$' { length } else { line.len() };
        spare_bytes = spare_bytes.checked_sub(bytes).ok_or_else(too_large)?;
        match first {
            b'>' | b'*' | b'~' => left += length,
            b'%' => left += 2 * length,
            b'$' => {
                // Only for the last part, so that no reservation is held while another is awaited.
                let _room = match budget.filter(|_| length > SMALL_BYTES && left == 0) {
                    Some(budget) => Some((budget.limit.reserve)(length).await),
                    None => None,
                };
                let mut bulk = vec![0; length + b"\r\n".len()];
                timeout(time_limit, reader.read_exact(&mut bulk)).await??;
                bulk.truncate(length);
                parts.push(Value::BulkString(bulk));
            }
            _ => parts.push(parse_redis_value(&line).map_err(io::Error::other)?),
        }
    }
    Ok((kind.unwrap_or_default(), parts))
}
