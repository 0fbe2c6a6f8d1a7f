//! The ways in which an HTTP request is refused before it reaches the cache.

#[derive(Debug)]
pub enum BadRequest {
    Malformed(String),
    ForgedLease,
    /// The status line and the message.
    TooLarge(&'static str, String),
    NoSuchRoute,
    /// The methods that the route allows.
    WrongMethod(&'static str),
}
