//! The timeout and the cures that both drivers give.

use std::time::Duration;

/// The limit on connecting, and on each request.
pub const TIMEOUT: Duration = Duration::from_secs(5);
pub const UNREACHABLE_CURE: &str = "check that the database runs and that `database_url` names it";
pub const PASSWORD_CURE: &str = "mend the user and the password in `database_url`, and let that user connect from here";
pub const LOCK_CURE: &str = "end the transaction that holds the lock";
