//! The demo's script. Each line reports what the sidecars answered, and an answer that breaks the guarantee ends the
//! demo with an error.
#![expect(clippy::disallowed_methods, reason = "it times what it observes")]

use std::{
    io::{Write, stdout},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fenceline_service::Stop;
use fenceline_sidecar::client::{Client, Response};

use super::database::Database;

/// The demo's `max_lag`. It is short, so that the story does not wait half a minute.
pub const MAX_LAG: Duration = Duration::from_secs(4);
const KEY: &str = "ref:1/main";
const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// A little more than the default `settle`. A fill made sooner after an invalidation would not last.
const SETTLE: Duration = Duration::from_millis(1100);
const PUSH_INTERVAL: Duration = Duration::from_secs(20);

struct Story<'a> {
    database: &'a Database,
    pods: [Client; 2],
    stop: &'a Stop,
}

pub fn tell(database: &Database, sockets: &[PathBuf; 2], stay: bool, stop: &Stop) -> Result<()> {
    let mut story = Story { database, pods: [Client::connect(&sockets[0])?, Client::connect(&sockets[1])?], stop };
    writeln!(
        stdout(),
        "An embedded Kafka broker, one invalidator, and sidecars in pods A and B. max_lag is {MAX_LAG:?} here.\n"
    )?;
    story.start()?;
    story.change()?;
    story.outage()?;
    if stay {
        keep_running(database, sockets, stop)
    } else {
        say("", "\nRun `fenceline demo --stay` to try it with curl.".to_owned())
    }
}

fn say(step: &str, what: String) -> Result<()> {
    Ok(if step.is_empty() { writeln!(stdout(), "{what}") } else { writeln!(stdout(), "{step:<10} {what}") }?)
}

fn summary(response: &Response) -> String {
    match response.json()["code"].as_str() {
        Some(code) => format!("{} {code}", response.status),
        None => format!("{} {}", response.status, response.text()),
    }
}

impl Story<'_> {
    fn start(&mut self) -> Result<()> {
        say("start", format!("GET {KEY} -> {}: nothing is proved yet", summary(&self.pods[0].get(KEY, &[])?)))?;
        self.until_both(404)?;
        let hit = self.fill_both()?;
        let bound = hit.header("Fenceline-Staleness-Ms").unwrap_or_default();
        say("hit", format!("both pods miss, fill, then answer {}, proved at most {bound} ms stale", summary(&hit)))
    }

    fn change(&mut self) -> Result<()> {
        self.database.push("b0bb1e5")?;
        let (miss, took) = self.until_both(404)?;
        say(
            "change",
            format!("a push moves main to b0bb1e5; {} ms later both pods answer {}", took.as_millis(), summary(&miss)),
        )?;

        let slow_read = self.database.read();
        self.fill_both()?;
        self.database.push("c0ffee1")?;
        self.until_both(404)?;
        let late = self.pods[1].put(KEY, slow_read.as_bytes(), &[("Fenceline-Lease", lease(&miss)?)])?;
        ensure!(late.status == 409, "a late fill was answered {}", summary(&late));
        say("late fill", format!("a slow reader brings {slow_read} after the next push -> {}", summary(&late)))
    }

    fn outage(&mut self) -> Result<()> {
        self.fill_both()?;
        self.database.set_connector_running(false);
        self.database.push("deadbee")?;
        say("outage", "Debezium stops, and a push to deadbee goes unannounced".to_owned())?;
        let (stale, took) = self.until_both(503)?;
        let reason = stale.json()["reason"].as_str().unwrap_or_default().to_owned();
        say("stale", format!("{took:.1?} later both pods answer {}, reason {reason}", summary(&stale)))?;

        self.database.set_connector_running(true);
        let (miss, took) = self.until_both(404)?;
        let hit = self.fill_both()?;
        say(
            "recovery",
            format!("Debezium is back; after {took:.1?} both pods answer {}, then {}", summary(&miss), summary(&hit)),
        )
    }

    /// Waits until both pods answer with this status. Returns pod B's answer, and how long that took.
    fn until_both(&mut self, status: u16) -> Result<(Response, Duration)> {
        let start = Instant::now();
        let mut last = None;
        for pod in &mut self.pods {
            last = Some(loop {
                let response = pod.get(KEY, &[])?;
                if response.status == status {
                    break response;
                }
                ensure!(
                    start.elapsed() < STEP_TIMEOUT,
                    "a pod still answers {} where {status} is due",
                    summary(&response)
                );
                ensure!(self.stop.sleep(Duration::from_millis(2)), "interrupted");
            });
        }
        Ok((last.context("there are pods")?, start.elapsed()))
    }

    /// Reads through the cache as an application does, and returns the hit that follows.
    fn fill_both(&mut self) -> Result<Response> {
        ensure!(self.stop.sleep(SETTLE), "interrupted");
        for pod in &mut self.pods {
            let miss = pod.get(KEY, &[])?;
            pod.put(KEY, self.database.read().as_bytes(), &[("Fenceline-Lease", lease(&miss)?)])?;
        }
        let (hit, _) = self.until_both(200)?;
        ensure!(hit.text() == self.database.read(), "a pod served {}", summary(&hit));
        Ok(hit)
    }
}

fn lease(miss: &Response) -> Result<&str> {
    miss.header("Fenceline-Lease").with_context(|| format!("a pod answered {} where a miss was due", summary(miss)))
}

fn keep_running(database: &Database, sockets: &[PathBuf; 2], stop: &Stop) -> Result<()> {
    let [a, b] = sockets.each_ref().map(|socket| format!("--unix-socket {} http://pod/v1", socket.display()));
    writeln!(
        stdout(),
        "\nStill running until Ctrl-C. A push moves main every {PUSH_INTERVAL:?}. Try:\n\n  \
         curl -i {b}/keys/ref:1/dev                     # a miss\n  \
         curl -i -X PUT -d cafe123 {b}/keys/ref:1/dev   # its fill\n  \
         curl -i {b}/keys/ref:1/dev                     # a hit\n  \
         curl -i -X DELETE {a}/keys/ref:1/dev           # from the other pod\n  \
         curl -i {b}/keys/ref:1/dev                     # a miss again\n  \
         curl {b}/status"
    )?;
    for push in (1_u32..).take_while(|_| stop.sleep(PUSH_INTERVAL)) {
        database.push(&format!("{push:07x}"))?;
    }
    Ok(())
}
