//! `fenceline demo`: the real invalidator and two real sidecars, on an embedded broker.

mod database;
mod story;

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result};
use database::Database;
use fenceline_config::{Config, ParseContext};
use fenceline_invalidator::Invalidator;
use fenceline_service::Stop;
use fenceline_sidecar::Sidecar;
use rdkafka::mocking::MockCluster;
use story::MAX_LAG;
use tokio::{sync::watch, task::JoinSet};

use crate::runtime::{self, LogFormat};

pub fn run(stay: bool) -> Result<()> {
    let runtime = runtime::prepare(LogFormat::Text, "off")?;
    let broker = MockCluster::new(1)?;
    for topic in ["fenceline.bus", database::BRANCH_TOPIC, database::HEARTBEAT_TOPIC] {
        broker.create_topic(topic, 1, 1)?;
    }
    let dir = tempfile::Builder::new().prefix("fenceline-demo-").tempdir();
    let dir = dir.context("cannot make a folder for the sockets; set TMPDIR to a writable one")?;
    let pod = |name| config(&broker.bootstrap_servers(), &dir.path().join(name));
    let pods = [pod("a")?, pod("b")?];
    let database = Arc::new(Database::new(&pods[0])?);

    runtime.block_on(async {
        let interrupted = runtime::shutdown()?;
        let running = watch::Sender::new(());
        let stopping = || {
            let mut running = running.subscribe();
            async move { drop(running.changed().await) }
        };
        let mut parts = JoinSet::new();
        parts.spawn(Invalidator::bind(&pods[0]).await?.run(stopping()));
        for pod in &pods {
            parts.spawn(Sidecar::bind(pod).await?.run(stopping()));
        }
        let stop = Stop::default();
        let (beating, beat_stop) = (database.clone(), stop.clone());
        parts.spawn_blocking(move || beating.beat_until(&beat_stop));

        let (sockets, story_stop) = (pods.each_ref().map(|pod| pod.sidecar.http_socket()), stop.clone());
        let story = tokio::task::spawn_blocking(move || story::tell(&database, &sockets, stay, &story_stop));
        let told = tokio::select! {
            told = story => told?,
            () = interrupted => Ok(()),
        };
        stop.request();
        drop(running);
        parts.join_all().await.into_iter().chain([told]).collect()
    })
}

fn config(brokers: &str, socket_dir: &Path) -> Result<Config> {
    let text = format!(
        r#"
        [kafka]
        brokers = "{brokers}"
        # The embedded broker answers a fetch only when this has passed.
        properties = {{ "fetch.wait.max.ms" = 10 }}

        [freshness]
        max_lag = "{}s"

        [sidecar]
        admin = "127.0.0.1:0"

        [invalidator]
        admin = "127.0.0.1:0"

        [[source]]
        name = "vcs"
        topic_prefix = "vcs"
        heartbeat_table = "public.heartbeat"
        proof = "heartbeat"

        [[rule]]
        table = "public.branch"
        key = "ref:{{repo_id}}/{{name}}"
        old_row = "full"
        "#,
        MAX_LAG.as_secs()
    );
    let mut config = Config::parse(&text, ParseContext::EMPTY)?;
    config.sidecar.socket_dir = socket_dir.to_owned();
    Ok(config)
}
