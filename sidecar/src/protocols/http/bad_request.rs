#[derive(Debug)]
pub enum BadRequest {
    Malformed(String),
    ForgedLease,
    /// With its status.
    TooLarge(&'static str, String),
    NoSuchRoute,
    /// With the methods that the route has.
    WrongMethod(&'static str),
}
