//! An HTTP origin on loopback that records its requests.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex, MutexGuard},
    thread,
    time::Duration,
};

use crate::wait::eventually;

#[derive(Default)]
struct State {
    /// The status with any headers after it, and the body.
    answer: (String, String),
    /// A path prefix, and the status that it gets in place of the usual one.
    exception: Option<(String, String)>,
    delay: Duration,
    holding: bool,
    heads: Vec<String>,
}

/// A handle to the server. Clones control the same server.
#[derive(Clone)]
pub struct Origin {
    pub url: String,
    shared: Arc<(Mutex<State>, Condvar)>,
}

impl Origin {
    /// Answers `200` with this body until told otherwise. Runs until this process ends.
    pub fn start(body: &str) -> Origin {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a port is free");
        let origin =
            Origin { url: format!("http://{}", listener.local_addr().expect("it is bound")), shared: Arc::default() };
        origin.answer("200 OK", body);
        let server = origin.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let server = server.clone();
                thread::spawn(move || server.serve(&stream));
            }
        });
        origin
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.shared.0.lock().expect("no thread has panicked")
    }

    fn serve(&self, mut stream: &TcpStream) -> Option<()> {
        let mut reader = BufReader::new(stream);
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                reader.read_line(&mut head).ok().filter(|&length| length > 0)?;
            }
            let mut state = self.state();
            let exception = state.exception.clone().filter(|(path, _)| head.starts_with(&format!("GET {path}")));
            state.heads.push(head);
            // The answer is fixed when the request arrives, like a database's snapshot.
            let ((status, body), delay) = (state.answer.clone(), state.delay);
            let status = exception.map_or(status, |(_, status)| status);
            drop(self.shared.1.wait_while(state, |state| state.holding));
            thread::sleep(delay);
            stream
                .write_all(format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
                .ok()?;
        }
    }

    /// Answers paths that begin with `start` with this status.
    pub fn answer_path(&self, start: &str, status: &str) {
        self.state().exception = Some((start.to_owned(), status.to_owned()));
    }

    /// Sets the answer. Headers may follow the status, each after a CRLF.
    pub fn answer(&self, status: &str, body: &str) {
        self.state().answer = (status.to_owned(), body.to_owned());
    }

    pub fn delay(&self, delay: Duration) {
        self.state().delay = delay;
    }

    /// While `holding` is set, requests are recorded and their answers wait.
    pub fn hold(&self, holding: bool) {
        self.state().holding = holding;
        self.shared.1.notify_all();
    }

    /// The request line and headers of each request so far.
    pub fn heads(&self) -> Vec<String> {
        self.state().heads.clone()
    }

    pub fn requests(&self) -> usize {
        self.state().heads.len()
    }

    #[track_caller]
    pub fn until_requests(&self, count: usize) {
        eventually("the origin is asked", || {
            Some(self.requests()).filter(|&seen| seen >= count).ok_or(self.requests())
        });
    }
}
