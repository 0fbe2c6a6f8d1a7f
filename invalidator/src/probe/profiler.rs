//! Keeps one source's profile up to date. Each part is read by a thread of its own, so one that hangs holds up no other.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use fenceline_bus::Clients;
use fenceline_config::Freshness;
use fenceline_service::Stop;
use parking_lot::{Condvar, Mutex};

use super::{Before, ConnectProbe, DatabaseProbe, Probe, TopicsProbe, watch::Watch};
use crate::{
    profile::{Catalog, Connector, Profile, Topics, Trouble},
    rules::plan::SourcePlan,
};

/// The pause of a replica that reads no heartbeats. It looks sooner if another one's checkpoints differ from its own.
const IDLE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// Between two looks lies this many times what one took, within the next two bounds.
const REST: u32 = 200;
const LEAST_REST: Duration = Duration::from_millis(200);
const MOST_REST: Duration = Duration::from_millis(900);
/// No record is read until each part has been read or given up.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
struct State {
    /// Absent where the configuration does not say where to read it.
    connector: Option<Watch<Connector>>,
    topics: Option<Watch<Topics>>,
    database: Option<Watch<Catalog>>,
    heartbeat_ms: Option<i64>,
    expected_topics: Arc<[String]>,
    /// Counts the requests for a look.
    nudges: u64,
    first_asked_at: Option<Instant>,
}

/// Runs the expression for each part that is configured, and gives the results.
macro_rules! each_watch {
    ($state:expr, |$watch:ident| $body:expr) => {
        [
            $state.connector.as_mut().map(|$watch| $body),
            $state.topics.as_mut().map(|$watch| $body),
            $state.database.as_mut().map(|$watch| $body),
        ]
        .into_iter()
        .flatten()
    };
}

pub struct Profiler {
    state: Mutex<State>,
    nudged: Condvar,
    started_at: Instant,
    patience: Duration,
}

pub struct Reading {
    pub revision: u64,
    /// Absent if the caller has this revision.
    pub profile: Option<Profile>,
    /// The profile shows every change from before this time, apart from its lost parts.
    pub cap_ms: i64,
}

impl Profiler {
    pub fn new(plan: &SourcePlan, freshness: &Freshness) -> Arc<Profiler> {
        let state = State {
            connector: plan.source.connect.as_ref().map(|_| Watch::default()),
            topics: Some(Watch::default()),
            database: plan.source.database_url.as_ref().map(|_| Watch::default()),
            ..State::default()
        };
        Arc::new(Profiler {
            state: Mutex::new(state),
            nudged: Condvar::new(),
            started_at: Instant::now(),
            patience: super::database::patience(freshness),
        })
    }

    /// Nobody waits for these threads at shutdown: they only read, and may hang on a server that does.
    pub fn start(
        self: &Arc<Self>,
        plan: &Arc<SourcePlan>,
        clients: &Clients,
        freshness: &Freshness,
        stop: &Stop,
    ) -> Result<()> {
        self.spawn(TopicsProbe::new(plan.clone(), clients)?, |state| &mut state.topics, stop)?;
        if let Some(probe) = ConnectProbe::new(&plan.source) {
            self.spawn(probe, |state| &mut state.connector, stop)?;
        }
        if let Some(url) = &plan.source.database_url {
            self.spawn(DatabaseProbe::new(plan.clone(), url.clone(), freshness), |state| &mut state.database, stop)?;
        }
        Ok(())
    }

    fn spawn<P: Probe + Send + 'static>(
        self: &Arc<Self>,
        mut probe: P,
        watch: fn(&mut State) -> &mut Option<Watch<P::Found>>,
        stop: &Stop,
    ) -> Result<()> {
        let (profiler, stop) = (self.clone(), stop.clone());
        thread::Builder::new().name("probe".to_owned()).spawn(move || {
            loop {
                let (before, nudges) = {
                    let state = &mut *profiler.state.lock();
                    watch(state).iter_mut().for_each(Watch::begin);
                    let expected_topics = state.expected_topics.clone();
                    (Before { heartbeat_ms: state.heartbeat_ms, expected_topics }, state.nudges)
                };
                let (start, look) = (Instant::now(), probe.look(&before));
                let (rest, pause) = match look {
                    Ok(_) => ((start.elapsed() * REST).clamp(LEAST_REST, MOST_REST), IDLE),
                    Err(_) => (RETRY, Duration::ZERO),
                };
                watch(&mut profiler.state.lock()).as_mut().expect("it is configured").end(look);
                if !stop.pause(rest) {
                    return;
                }
                profiler.nudged.wait_while_for(&mut profiler.state.lock(), |state| state.nudges == nudges, pause);
            }
        })?;
        Ok(())
    }

    /// Some replica has read a heartbeat of this time.
    pub fn beat(&self, committed_ms: i64) {
        let state = &mut *self.state.lock();
        state.heartbeat_ms = Some(committed_ms);
        each_watch!(state, |watch| watch.beat(self.started_at.elapsed(), self.patience)).count();
    }

    /// Asks for a look at each part.
    pub fn nudge(&self) {
        self.state.lock().nudges += 1;
        self.nudged.notify_all();
    }

    pub fn expect_topics(&self, topics: Vec<String>) {
        self.state.lock().expected_topics = topics.into();
    }

    /// Nothing until each part has been read or given up, which counts from the first call.
    pub fn read(&self, known_revision: Option<u64>) -> Option<Reading> {
        let state = &mut *self.state.lock();
        if state.first_asked_at.get_or_insert_with(Instant::now).elapsed() >= self.patience.min(FIRST_PATIENCE) {
            each_watch!(state, |watch| (!watch.is_decided()).then(|| watch.give_up())).count();
        }
        if !each_watch!(state, |watch| watch.is_decided()).all(|is_decided| is_decided) {
            return None;
        }
        let revision = each_watch!(state, |watch| watch.revision).sum();
        let silence = |what: &'static str| {
            move || Trouble::passing(format!("{what} does not answer"), "check that it runs, and the way to it")
        };
        let profile = (known_revision != Some(revision)).then(|| Profile {
            connector: state.connector.as_ref().map(|watch| watch.part(silence("Kafka Connect"))).unwrap_or_default(),
            topics: state.topics.as_ref().map(|watch| watch.part(silence("Kafka"))).unwrap_or_default(),
            database: state.database.as_ref().map(|watch| watch.part(silence("the database"))).unwrap_or_default(),
        });
        let cap_ms = each_watch!(state, |watch| watch.cap_ms()).min().unwrap_or(i64::MAX);
        Some(Reading { revision, profile, cap_ms })
    }
}
