//! What reading a configuration needs from outside its text.

/// The lookups that the parser makes, passed in so that it needs neither the real environment nor librdkafka.
#[derive(Clone, Copy)]
pub struct ParseContext<'a> {
    /// Looks up an environment variable.
    pub env: &'a dyn Fn(&str) -> Option<String>,
    /// Given a property's name and value, returns why the Kafka client would refuse it, if it would.
    pub check_property: &'a dyn Fn(&str, &str) -> Option<String>,
}

impl ParseContext<'static> {
    /// Has no environment variables, and accepts every Kafka property.
    pub const EMPTY: Self = ParseContext { env: &|_| None, check_property: &|_, _| None };
}
