//! Finds a request's head and body in the input.

use std::{borrow::Cow, mem::MaybeUninit};

use httparse::{Header, Status};

use super::bad_request::BadRequest;

const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 64;
const MAX_CHUNKS: usize = 1 << 16;

/// A request's line and headers.
pub struct Head<'a> {
    pub method: &'a str,
    pub target: &'a str,
    pub headers: &'a [Header<'a>],
    /// The bytes of the head itself.
    pub length: usize,
    pub content_length: usize,
    pub chunked: bool,
    pub expects_continue: bool,
    /// The connection closes after the response.
    pub closes: bool,
}

pub enum Body<'a> {
    /// The body, and the length of the whole request.
    Whole(Cow<'a, [u8]>, usize),
    /// The request is incomplete, and has at least this many bytes.
    Need(usize),
}

/// Space for `head` to parse the headers into.
pub fn no_headers<'a>() -> [MaybeUninit<Header<'a>>; MAX_HEADERS] {
    [const { MaybeUninit::uninit() }; MAX_HEADERS]
}

fn malformed(why: &str) -> BadRequest {
    BadRequest::Malformed(why.to_owned())
}

/// Parses the head at the start of `input`. `None` while it is incomplete.
pub fn head<'a>(input: &'a [u8], headers: &'a mut [MaybeUninit<Header<'a>>]) -> Result<Option<Head<'a>>, BadRequest> {
    let too_large = || {
        BadRequest::TooLarge(
            "431 Request Header Fields Too Large",
            format!("a head may have {MAX_HEAD_BYTES} bytes and {MAX_HEADERS} headers"),
        )
    };
    let mut request = httparse::Request::new(&mut []);
    let length = match request.parse_with_uninit_headers(&input[..input.len().min(MAX_HEAD_BYTES)], headers) {
        Ok(Status::Complete(length)) => length,
        Ok(Status::Partial) if input.len() < MAX_HEAD_BYTES => return Ok(None),
        Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => return Err(too_large()),
        Err(_) => {
            return Err(malformed(
                "this is not HTTP/1.1; percent-encode the key, and point Redis clients to resp.sock",
            ));
        }
    };
    let (method, target) = (request.method.unwrap_or_default(), request.path.unwrap_or_default());
    let closes = request.version != Some(1);
    let mut head = Head {
        method,
        target,
        headers: request.headers,
        length,
        content_length: 0,
        chunked: false,
        expects_continue: false,
        closes,
    };
    // More than one way to find the body's end is refused. An unknown Transfer-Encoding counts as two.
    let mut framings = 0;
    for header in head.headers {
        let is = |name: &str| header.name.eq_ignore_ascii_case(name);
        if is("content-length") {
            let digits =
                str::from_utf8(header.value).ok().filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
            head.content_length = digits
                .and_then(|digits| digits.parse().ok())
                .ok_or_else(|| malformed("Content-Length must be a number"))?;
            framings += 1;
        } else if is("transfer-encoding") {
            head.chunked = true;
            framings += if header.value.eq_ignore_ascii_case(b"chunked") { 1 } else { 2 };
        } else if is("connection") {
            head.closes |=
                header.value.split(|&byte| byte == b',').any(|token| token.trim_ascii().eq_ignore_ascii_case(b"close"));
        } else if is("expect") {
            head.expects_continue = true;
        }
    }
    if framings > 1 { Err(malformed("give one Content-Length, or Transfer-Encoding: chunked")) } else { Ok(Some(head)) }
}

/// Finds the body after `head`. `max_bytes` limits the body, and `max_request_bytes` a whole chunked request.
pub fn body<'a>(
    head: &Head<'_>,
    input: &'a [u8],
    max_bytes: usize,
    max_request_bytes: usize,
) -> Result<Body<'a>, BadRequest> {
    let too_large = || {
        let message = format!(
            "the value is over this namespace's limit of {max_bytes} bytes; raise its `max_value` or do not cache it"
        );
        BadRequest::TooLarge("413 Content Too Large", message)
    };
    if head.content_length > max_bytes {
        return Err(too_large());
    }
    if !head.chunked {
        let length = head.length + head.content_length;
        return Ok(input.get(head.length..length).map_or(Body::Need(length), |body| Body::Whole(body.into(), length)));
    }
    // The chunks are only measured until the last has come, so that a long body is copied once.
    let (mut chunks, mut total, mut at) = (Vec::new(), 0_usize, head.length);
    loop {
        let (used, size) = match httparse::parse_chunk_size(&input[at..])
            .map_err(|_| malformed("a chunk has no size"))?
        {
            Status::Complete((used, size)) => (used, usize::try_from(size).unwrap_or(usize::MAX)),
            Status::Partial if input.len() - at > MAX_HEAD_BYTES => return Err(malformed("a chunk's size never ends")),
            Status::Partial => return Ok(Body::Need(0)),
        };
        total = total.saturating_add(size);
        if total > max_bytes || at > max_request_bytes || chunks.len() > MAX_CHUNKS {
            return Err(too_large());
        }
        let end = at + used + size + 2;
        let Some(chunk) = input.get(at + used..end) else { return Ok(Body::Need(end)) };
        chunks.push(
            chunk
                .strip_suffix(b"\r\n")
                .ok_or_else(|| malformed("a chunk does not end where it said, or trailers follow"))?,
        );
        if size == 0 {
            return Ok(Body::Whole(chunks.concat().into(), end));
        }
        at = end;
    }
}
