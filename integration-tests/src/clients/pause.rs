//! Measures how long one client's commands block the others.

use std::{
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::clients::resp::{Redis, Reply};

/// The longest wait of another client's PING while these commands run.
pub fn longest_pause(socket: &Path, commands: &[Vec<String>]) -> Duration {
    let [mut client, mut other] = [(); 2].map(|()| Redis::connect(socket).expect("the server answers"));
    let (mut request, is_done) = (Vec::new(), AtomicBool::new(false));
    commands.iter().for_each(|command| Redis::encode(command, &mut request));
    thread::scope(|scope| {
        let pinger = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !is_done.load(Relaxed) {
                let sent = Instant::now();
                other.ask("PING");
                longest = longest.max(sent.elapsed());
                thread::sleep(Duration::from_micros(200));
            }
            longest
        });
        thread::sleep(Duration::from_millis(20));
        client.write(&request).expect("the server answers");
        commands
            .iter()
            .for_each(|_| assert!(!matches!(client.receive().expect("the server answers"), Reply::Error(_))));
        is_done.store(true, Relaxed);
        pinger.join().expect("it has not panicked")
    })
}
