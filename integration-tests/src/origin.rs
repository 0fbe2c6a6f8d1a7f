//! An HTTP origin on loopback that keeps what it was asked.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex, MutexGuard},
    thread,
    time::Duration,
};

#[derive(Default)]
struct State {
    /// The status line's end, any headers, and the body.
    answer: (String, String),
    /// The start of a path that is answered with another status.
    exception: Option<(String, String)>,
    delay: Duration,
    holding: bool,
    heads: Vec<String>,
}

#[derive(Clone)]
pub struct Origin {
    pub url: String,
    shared: Arc<(Mutex<State>, Condvar)>,
}

impl Origin {
    /// It answers `200` with this body until told otherwise, and lasts as long as the process.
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
            // What it answers is settled on arrival, as a database's snapshot is.
            let ((status, body), delay) = (state.answer.clone(), state.delay);
            let status = exception.map_or(status, |(_, status)| status);
            drop(self.shared.1.wait_while(state, |state| state.holding));
            thread::sleep(delay);
            stream
                .write_all(format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
                .ok()?;
        }
    }

    pub fn answer_path(&self, start: &str, status: &str) {
        self.state().exception = Some((start.to_owned(), status.to_owned()));
    }

    /// Headers may follow the status, each after a CRLF.
    pub fn answer(&self, status: &str, body: &str) {
        self.state().answer = (status.to_owned(), body.to_owned());
    }

    pub fn delay(&self, delay: Duration) {
        self.state().delay = delay;
    }

    /// While it holds, requests arrive and are not answered.
    pub fn hold(&self, holding: bool) {
        self.state().holding = holding;
        self.shared.1.notify_all();
    }

    pub fn heads(&self) -> Vec<String> {
        self.state().heads.clone()
    }

    pub fn requests(&self) -> usize {
        self.state().heads.len()
    }

    #[track_caller]
    pub fn until_requests(&self, count: usize) {
        crate::eventually("the origin is asked", || {
            Some(self.requests()).filter(|&seen| seen >= count).ok_or(self.requests())
        });
    }
}
