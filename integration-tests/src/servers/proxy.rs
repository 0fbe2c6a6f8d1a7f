//! A TCP proxy on loopback that can be slowed or cut.

use std::{
    io::{Read, Write},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex, MutexGuard},
    thread,
    time::Duration,
};

#[derive(Default)]
struct State {
    is_cut: bool,
    /// `(n, time)` delays one in `n` of the server's answers by `time`.
    delay: Option<(u32, Duration)>,
    open: Vec<TcpStream>,
}

/// A handle to the proxy. Clones control the same proxy.
#[derive(Clone)]
pub struct Proxy {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    /// Forwards to this port until this process ends.
    pub fn to(port: u16) -> Proxy {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a port is free");
        let proxy = Proxy { port: listener.local_addr().expect("it is bound").port(), state: Arc::default() };
        let server = proxy.clone();
        thread::spawn(move || listener.incoming().flatten().for_each(|client| _ = server.accept(client, port)));
        proxy
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no thread has panicked")
    }

    fn accept(&self, client: TcpStream, port: u16) -> Option<()> {
        let mut state = Some(self.state()).filter(|state| !state.is_cut)?;
        let server = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).ok()?;
        for (from, to, answers) in [(&client, &server, false), (&server, &client, true)] {
            let (proxy, from, to) = (self.clone(), from.try_clone().ok()?, to.try_clone().ok()?);
            to.set_nodelay(true).ok()?;
            thread::spawn(move || proxy.forward(from, to, answers));
        }
        state.open.retain(|stream| stream.peer_addr().is_ok());
        state.open.push(client);
        Some(())
    }

    fn forward(&self, mut from: TcpStream, mut to: TcpStream, answers: bool) {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let delay = self.state().delay.filter(|&(one_in, _)| answers && fastrand::u32(..one_in) == 0);
            delay.into_iter().for_each(|(_, time)| thread::sleep(time));
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }

    /// Delays one in `one_in` of the server's answers.
    pub fn delay(&self, one_in: u32, time: Duration) {
        self.state().delay = Some((one_in, time));
    }

    /// While `is_cut` is set, closes every connection, open or new.
    pub fn cut(&self, is_cut: bool) {
        let mut state = self.state();
        state.is_cut = is_cut;
        state.open.iter().filter(|_| is_cut).for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }
}
