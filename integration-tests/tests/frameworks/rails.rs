//! The Ruby gem, and Rails' store.

use fenceline_integration_tests::shell;

use super::*;

/// Minitest's last line.
fn summary(printed: &str) -> &str {
    printed.lines().rfind(|line| line.contains(" runs, ")).unwrap_or(printed)
}

#[test]
fn ruby_client_passes_the_vectors_on_both_versions_of_redis_rb() {
    for rails in [6, 7] {
        let printed = run(&format!("{} clients/ruby/test/client_test.rb", ruby(rails)), "");
        assert!(summary(&printed).starts_with("25 runs"), "{printed}");
        assert_eq!(run(&format!("{} -r redis -e 'print Redis::VERSION[0]'", ruby(rails)), ""), (rails - 2).to_string());
    }
}

#[test]
fn rails_own_tests_pass_on_cached_keys_and_on_shared_ones() {
    for (rails, namespaces) in [(6, CACHED), (6, SHARED), (7, CACHED)] {
        // A test then ends before the pod has read its own invalidations back, as on a busy machine.
        let (fleet, _tier) = fleet_with_bus_delay(namespaces, 200);
        let suite = format!("{HERE}/ruby/rails_suite.rb .stack/sources/rails-{rails}");
        let printed = run(&format!("{} {suite} {}", ruby(rails), fleet.a.resp_socket().display()), "");
        println!("Rails {rails}: {}", summary(&printed));
        assert!(summary(&printed).split(' ').next().unwrap().parse::<u32>().unwrap() > 200, "{printed}");
    }
}

#[test]
fn rails_store_holds_across_two_pods() {
    for rails in [6, 7] {
        let (fleet, _tier) = fleet("");
        let printed = run(&format!("{} {HERE}/ruby/two_pods.rb {}", ruby(rails), sockets(&fleet)), "");
        assert!(summary(&printed).starts_with("6 runs"), "{printed}");
    }
}

#[test]
fn ruby_client_and_rails_store_keep_dependencies() {
    for rails in [6, 7] {
        let (fleet, _tier) = fleet(CACHED);
        let printed = run(&format!("{} {HERE}/ruby/dependencies.rb {}", ruby(rails), sockets(&fleet)), "");
        assert!(summary(&printed).starts_with("8 runs"), "{printed}");
    }
}

#[test]
fn sessions_without_a_tier_or_a_sidecar_fail_aloud() {
    let fleet = Fleet::with_fetch_wait(BINARY, CACHED, 10);
    let save = "-r logger -r active_support/all -e \
                'ActiveSupport::Cache.lookup_store(:fenceline_store, socket: ARGV[0]).write(\"_session_id:1\", {})'";
    for (socket, cure) in [(fleet.a.resp_socket(), "a shared tier"), ("/nowhere".into(), "no sidecar answers")] {
        let printed = shell(&format!("{} {save} {}", ruby(7), socket.display()), "").unwrap_err();
        assert!(printed.contains(cure), "{printed}");
    }
}
