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

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::with_opts(self.options(name, help)))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.add(IntCounterVec::new(self.options(name, help), labels))
    }

    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::with_opts(self.options(name, help)))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
        self.add(GaugeVec::new(self.options(name, help), labels))
    }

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
