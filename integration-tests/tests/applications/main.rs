//! `make applications`: django-oscar and Redmine, unmodified, on two pods and the real stack. See driver/check.py.

use fenceline_integration_tests::Applications;

#[test]
fn no_hit_is_past_the_bound_users_see_their_own_writes_and_pages_outlive_connect_and_a_sidecar() {
    Applications::start(env!("CARGO_BIN_EXE_fenceline")).drive("check.py", &[]);
}
