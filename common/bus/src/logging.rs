//! Client contexts that decide where librdkafka's messages go.

use std::sync::atomic::{AtomicI64, Ordering};

use rdkafka::{
    ClientContext,
    config::RDKafkaLogLevel,
    consumer::ConsumerContext,
    error::{KafkaError, RDKafkaErrorCode},
};

const FAILURE_LOG_INTERVAL_MS: i64 = 10_000;

/// Passes librdkafka's messages to the log.
#[derive(Clone, Copy)]
pub struct Logging;

impl ClientContext for Logging {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        use RDKafkaLogLevel::{Debug, Info, Notice};
        // CONFWARN names each property that is meant for another kind of client.
        if matches!(level, Debug | Info | Notice)
            || facility == "CONFWARN"
            || (facility == "FAIL" && !is_first_failure_in_interval())
        {
            tracing::debug!(target: "librdkafka", facility, "{message}");
        } else {
            tracing::warn!(target: "librdkafka", facility, "{message}");
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // Each failed connection has a log line already.
        if error.rdkafka_error_code() == Some(RDKafkaErrorCode::Fatal) {
            tracing::error!(target: "librdkafka", %error, "{reason}");
        } else {
            tracing::debug!(target: "librdkafka", %error, "{reason}");
        }
    }
}

impl ConsumerContext for Logging {}

/// While a broker is down, each client fails to connect many times a second.
fn is_first_failure_in_interval() -> bool {
    static LAST_PERIOD: AtomicI64 = AtomicI64::new(0);
    let period = fenceline_service::unix_ms() / FAILURE_LOG_INTERVAL_MS;
    LAST_PERIOD.swap(period, Ordering::Relaxed) != period
}

/// Discards librdkafka's messages.
pub struct Silent;

impl ClientContext for Silent {
    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}
}

impl ConsumerContext for Silent {}
