//! The Python package and the Ruby gem: their own tests, those of Django and Rails, and how they install.

mod django;
mod packages;
mod rails;

use fenceline_integration_tests::{Deployment, Fleet, RedisTier, free_port, ruby, run};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const HERE: &str = "integration-tests/tests/frameworks";
/// `make frameworks` names a folder with a newer Python and Django.
const PYTHON: &str = "PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=$PWD/clients/python/src ${FENCELINE_TEST_PYTHON:+$FENCELINE_TEST_PYTHON/bin/}python";
const SHARED: &str = "[[namespace]]\nprefix = ''\nmode = 'shared'\n";
/// The suites test TTLs of a minute.
const CACHED: &str = "[[namespace]]\nprefix = ''\nttl = '1h'\n";

fn fleet(namespaces: &str) -> (Fleet, RedisTier) {
    fleet_with_bus_delay(namespaces, 10)
}

fn fleet_with_bus_delay(namespaces: &str, delay_ms: u32) -> (Fleet, RedisTier) {
    let tier = RedisTier::plain(1);
    (Fleet::with_fetch_wait(BINARY, &format!("{}timeout = '5s'\n{namespaces}", tier.config), delay_ms), tier)
}

fn sockets(fleet: &Fleet) -> String {
    format!("{} {}", fleet.a.resp_socket().display(), fleet.b.resp_socket().display())
}
