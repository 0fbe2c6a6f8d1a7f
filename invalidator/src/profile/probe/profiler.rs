//! Keeps one source's profile up to date. Each part is read by a thread of its own, so one that hangs holds up no
//! other.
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

use super::{ConnectProbe, DatabaseProbe, Probe, ProbeInput, TopicsProbe, watch::Watch};
use crate::{
    AccessError,
    profile::{Catalog, Connector, Profile, Topics},
    rules::plan::SourcePlan,
};

/// The pause between reads in a replica that gets no heartbeats. It reads sooner if another replica's checkpoints
/// differ from its own.
const IDLE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// The pause after a read is this many times what the read took, within the next two bounds.
const PAUSE_FACTOR: u32 = 200;
const MIN_PAUSE: Duration = Duration::from_millis(200);
const MAX_PAUSE: Duration = Duration::from_millis(900);
/// How long a start waits for each part. No record is read until each has been read or given up.
const FIRST_READ_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
struct State {
    /// A part is `None` if the configuration does not say where to read it.
    connector: Option<Watch<Connector>>,
    topics: Option<Watch<Topics>>,
    database: Option<Watch<Catalog>>,
    heartbeat_ms: Option<i64>,
    expected_topics: Arc<[String]>,
    /// Counts the calls of `request_read`.
    requests: u64,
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

/// The latest profile of one source, shared between its probes' threads and the prover.
pub struct Profiler {
    state: Mutex<State>,
    requested: Condvar,
    started_at: Instant,
    max_wait: Duration,
}

/// The answer of `Profiler::read`.
pub struct ProfileUpdate {
    pub revision: u64,
    /// `None` if the caller already has this revision.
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
            requested: Condvar::new(),
            started_at: Instant::now(),
            max_wait: super::database::max_profile_wait(freshness),
        })
    }

    /// Starts a thread for each part. Shutdown does not wait for them: they only read, and may hang on a server.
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
                let (input, requests) = {
                    let state = &mut *profiler.state.lock();
                    watch(state).iter_mut().for_each(Watch::begin);
                    let expected_topics = state.expected_topics.clone();
                    (ProbeInput { heartbeat_ms: state.heartbeat_ms, expected_topics }, state.requests)
                };
                let (start, reading) = (Instant::now(), probe.read(&input));
                let (rest, pause) = match reading {
                    Ok(_) => ((start.elapsed() * PAUSE_FACTOR).clamp(MIN_PAUSE, MAX_PAUSE), IDLE),
                    Err(_) => (RETRY, Duration::ZERO),
                };
                watch(&mut profiler.state.lock()).as_mut().expect("it is configured").end(reading);
                if !stop.sleep(rest) {
                    return;
                }
                profiler.requested.wait_while_for(
                    &mut profiler.state.lock(),
                    |state| state.requests == requests,
                    pause,
                );
            }
        })?;
        Ok(())
    }

    /// Notes that some replica has read a heartbeat of this time.
    pub fn note_heartbeat(&self, committed_ms: i64) {
        let state = &mut *self.state.lock();
        state.heartbeat_ms = Some(committed_ms);
        each_watch!(state, |watch| watch.note_heartbeat(self.started_at.elapsed(), self.max_wait)).count();
    }

    /// Asks each probe to read again soon.
    pub fn request_read(&self) {
        self.state.lock().requests += 1;
        self.requested.notify_all();
    }

    pub fn expect_topics(&self, topics: Vec<String>) {
        self.state.lock().expected_topics = topics.into();
    }

    /// `None` until each part has been read or given up. The wait for that counts from the first call.
    pub fn read(&self, known_revision: Option<u64>) -> Option<ProfileUpdate> {
        let state = &mut *self.state.lock();
        if state.first_asked_at.get_or_insert_with(Instant::now).elapsed() >= self.max_wait.min(FIRST_READ_WAIT) {
            each_watch!(state, |watch| (!watch.is_decided()).then(|| watch.give_up())).count();
        }
        if !each_watch!(state, |watch| watch.is_decided()).all(|is_decided| is_decided) {
            return None;
        }
        let revision = each_watch!(state, |watch| watch.revision).sum();
        let no_answer = |what: &'static str| {
            move || AccessError::transient(format!("{what} does not answer"), "check that it runs, and the way to it")
        };
        let profile = (known_revision != Some(revision)).then(|| Profile {
            connector: state.connector.as_ref().map(|watch| watch.part(no_answer("Kafka Connect"))).unwrap_or_default(),
            topics: state.topics.as_ref().map(|watch| watch.part(no_answer("Kafka"))).unwrap_or_default(),
            database: state.database.as_ref().map(|watch| watch.part(no_answer("the database"))).unwrap_or_default(),
        });
        let cap_ms = each_watch!(state, |watch| watch.cap_ms()).min().unwrap_or(i64::MAX);
        Some(ProfileUpdate { revision, profile, cap_ms })
    }
}
