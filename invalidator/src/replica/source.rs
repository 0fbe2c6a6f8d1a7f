//! What the threads know about one source, apart from its watermark.

use std::{collections::BTreeMap, sync::Arc};

use fenceline_bus::Topic;
use fenceline_config::Config;
use parking_lot::Mutex;

use crate::{profile::probe::Profiler, rules::plan::SourcePlan};

/// The plan, profiler and topics of a source whose CDC topics this replica reads.
pub struct SourceState {
    /// The plan with no profile.
    pub base: Arc<SourcePlan>,
    /// The plan under the current profile. `None` until each part of the profile has been read or given up.
    pub plan: Mutex<Option<Arc<SourcePlan>>>,
    pub profiler: Arc<Profiler>,
    /// As `discovery` last listed them. The `Arc` is replaced only when they differ, so readers compare pointers.
    pub topics: Mutex<Arc<BTreeMap<String, Topic>>>,
}

impl SourceState {
    pub fn new(base: Arc<SourcePlan>, config: &Config) -> SourceState {
        SourceState {
            profiler: Profiler::new(&base, &config.freshness),
            base,
            plan: Mutex::default(),
            topics: Mutex::default(),
        }
    }

    /// The plan for a widening that cannot wait for the profile.
    pub fn any_plan(&self) -> Arc<SourcePlan> {
        self.plan.lock().clone().unwrap_or_else(|| self.base.clone())
    }
}
