//! Where PostgreSQL, Kafka and Connect run: as plain processes, or with `FENCELINE_TEST_BACKEND=containers` in
//! containers on the host's network, with the same settings and jars.

use std::{fmt::Debug, path::Path, process::Command};

use rustix::process::Signal;

use crate::process::Process;

const JAVA_IMAGE: (&str, &str) = ("eclipse-temurin", "17-jre");

pub(crate) fn in_containers() -> bool {
    match std::env::var("FENCELINE_TEST_BACKEND").as_deref() {
        Err(_) | Ok("" | "native") => false,
        Ok("containers") => true,
        Ok(other) => panic!("FENCELINE_TEST_BACKEND is {other:?}; write native or containers"),
    }
}

/// A running server, on either back end.
pub(crate) enum Server {
    Native(Process),
    #[cfg(feature = "containers")]
    Container(Box<testcontainers::Container<testcontainers::GenericImage>>),
}

impl Server {
    /// Starts a command from the `java` module.
    pub fn java(command: Command, log: &Path) -> Server {
        if !in_containers() {
            return Server::Native(Process::start(command, log));
        }
        let words =
            command.get_args().map(|word| word.to_string_lossy().into_owned()).skip_while(|word| word != "java");
        Server::container(JAVA_IMAGE, words.collect(), log)
    }

    #[cfg(not(feature = "containers"))]
    pub fn container(_: (&str, &str), _: Vec<String>, _: &Path) -> Server {
        panic!("this back end needs Cargo's `--features containers`; `make test` adds that")
    }

    #[cfg(feature = "containers")]
    pub fn container((name, tag): (&str, &str), words: Vec<String>, log: &Path) -> Server {
        use std::io::Write;

        use testcontainers::{
            GenericImage, ImageExt,
            core::{Mount, logs::LogFrame},
            runners::SyncRunner,
        };
        let log = std::fs::File::options().create(true).append(true).open(log).expect("the log can be opened");
        let mut request = GenericImage::new(name, tag)
            .with_network("host")
            .with_cmd(words)
            .with_env_var("POSTGRES_HOST_AUTH_METHOD", "trust")
            .with_log_consumer(move |frame: &LogFrame| drop((&log).write_all(frame.bytes())));
        if (name, tag) == JAVA_IMAGE {
            request = request.with_user(rustix::process::geteuid().as_raw().to_string());
            for folder in [crate::checkout::repository(".stack/jars"), std::env::temp_dir()] {
                request = request.with_mount(Mount::bind_mount(folder.to_string_lossy(), folder.to_string_lossy()));
            }
        }
        Server::Container(Box::new(request.start().expect("a Docker engine runs on this Linux host")))
    }

    #[track_caller]
    pub fn until<T, E: Debug>(&mut self, what: &str, ready: impl FnMut() -> Result<T, E>) -> T {
        match self {
            Server::Native(process) => process.until(what, ready),
            #[cfg(feature = "containers")]
            Server::Container(_) => crate::wait::eventually(what, ready),
        }
    }

    pub fn process(&self) -> &Process {
        match self {
            Server::Native(process) => process,
            #[cfg(feature = "containers")]
            Server::Container(_) => panic!("this needs FENCELINE_TEST_BACKEND=native"),
        }
    }

    pub fn stop(self, signal: Signal) {
        match self {
            Server::Native(mut process) => drop(process.stop(signal)),
            #[cfg(feature = "containers")]
            Server::Container(container) => {
                container.stop_with_timeout(Some(if signal == Signal::KILL { 0 } else { 60 })).expect("it stops")
            }
        }
    }
}
