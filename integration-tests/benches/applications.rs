//! What the query cache saves django-oscar and Redmine, beside no cache, django-cachalot and django-cacheops. See
//! tests/applications/driver/bench.py.

use fenceline_integration_tests::{Applications, Peer};

fn main() {
    let peers = ["cachalot", "cacheops"].map(|name| (name, Peer::redis()));
    Applications::start(env!("CARGO_BIN_EXE_fenceline")).drive("bench.py", &peers);
}
