//! Declaring, registering and rendering Prometheus metrics.

use prometheus::{
    Encoder, GaugeVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, TextEncoder,
    core::Collector, process_collector::ProcessCollector,
};

/// Makes metrics named `fenceline_<process>_<name>`. Names are constants, so a refused one is a bug.
#[derive(Clone)]
pub struct Registry {
    inner: prometheus::Registry,
    process: &'static str,
}

impl Registry {
    pub fn new(process: &'static str) -> Registry {
        let inner = prometheus::Registry::new();
        inner.register(Box::new(ProcessCollector::for_self())).expect("the registry is empty");
        Registry { inner, process }
    }

    #[doc(hidden)]
    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::with_opts(self.options(name, help)))
    }

    #[doc(hidden)]
    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.add(IntCounterVec::new(self.options(name, help), labels))
    }

    #[doc(hidden)]
    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::with_opts(self.options(name, help)))
    }

    #[doc(hidden)]
    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
        self.add(GaugeVec::new(self.options(name, help), labels))
    }

    #[doc(hidden)]
    pub fn histogram(&self, name: &str, help: &str, buckets: &[f64]) -> Histogram {
        self.add(Histogram::with_opts(HistogramOpts::from(self.options(name, help)).buckets(buckets.to_vec())))
    }

    /// Prometheus's text format.
    pub fn render(&self) -> Vec<u8> {
        let mut text = Vec::new();
        TextEncoder::new().encode(&self.inner.gather(), &mut text).expect("gathered metrics are well formed");
        text
    }

    fn options(&self, name: &str, help: &str) -> Opts {
        Opts::new(name, help).namespace("fenceline").subsystem(self.process)
    }

    fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("the metric's name and labels are valid");
        self.inner.register(Box::new(metric.clone())).expect("the metric's name is unique");
        metric
    }
}

/// Declares a struct of metrics, and a `register` function that creates them in a [`Registry`].
///
/// A field's name is the metric's name, and counters get the suffix `_total`. The arguments are the help text, and then
/// the labels of a vector or the buckets of a histogram. The caller imports the types from `prometheus`.
#[macro_export]
macro_rules! metrics {
    (
        $(#[$meta:meta])*
        $vis:vis struct $name:ident {
            $($field_vis:vis $field:ident: $kind:ident($help:literal $(, $list:expr)?),)+
        }
    ) => {
        $(#[$meta])*
        $vis struct $name {
            $(#[doc = $help] $field_vis $field: $kind,)+
        }

        impl $name {
            $vis fn register(registry: &$crate::Registry) -> $name {
                $name { $($field: $crate::metrics!(@$kind registry, stringify!($field), $help $(, &$list)?),)+ }
            }
        }
    };
    (@IntCounter $registry:ident, $name:expr, $($rest:expr),+) => { $registry.counter(concat!($name, "_total"), $($rest),+) };
    (@IntCounterVec $registry:ident, $name:expr, $($rest:expr),+) => { $registry.counters(concat!($name, "_total"), $($rest),+) };
    (@IntGauge $registry:ident, $($rest:expr),+) => { $registry.gauge($($rest),+) };
    (@GaugeVec $registry:ident, $($rest:expr),+) => { $registry.gauges($($rest),+) };
    (@Histogram $registry:ident, $($rest:expr),+) => { $registry.histogram($($rest),+) };
}

#[cfg(test)]
mod tests {
    use super::*;

    metrics! {
        struct Sample {
            reads: IntCounterVec("Reads.", ["outcome"]),
            entries: IntGauge("Entries."),
            read_seconds: Histogram("Time to read.", [0.5]),
        }
    }

    #[test]
    fn metrics_are_named_after_their_fields_and_only_counters_end_in_total() {
        let registry = Registry::new("test");
        let sample = Sample::register(&registry);
        sample.reads.with_label_values(&["hit"]).inc();
        sample.entries.set(2);
        sample.read_seconds.observe(0.1);
        let text = String::from_utf8(registry.render()).unwrap();
        for expected in [
            "# HELP fenceline_test_reads_total Reads.",
            r#"fenceline_test_reads_total{outcome="hit"} 1"#,
            "fenceline_test_entries 2",
            r#"fenceline_test_read_seconds_bucket{le="0.5"} 1"#,
        ] {
            assert!(text.lines().any(|line| line == expected), "{expected} in {text}");
        }
    }
}
