//! The Ruby gem, and Rails' store.

use fenceline_integration_tests::{extension, shell};

use super::*;

/// Minitest's last line.
fn summary(printed: &str) -> &str {
    printed.lines().rfind(|line| line.contains(" runs, ")).unwrap_or(printed)
}

/// Like `ruby`, with the extension that reads shared memory.
fn ruby_with_map(rails: u8) -> String {
    format!("{} -I {}", ruby(rails), extension("ruby"))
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
    let runs = [(6, CACHED, ruby_with_map(6)), (6, SHARED, ruby(6)), (7, CACHED, ruby_with_map(7))];
    for (rails, namespaces, ruby) in runs {
        // A test then ends before the pod has read its own invalidations back, as on a busy machine.
        let (fleet, _tier) = fleet_with_bus_delay(namespaces, 200);
        let suite = format!("{HERE}/ruby/rails_suite.rb .stack/sources/rails-{rails}");
        let printed = run(&format!("{ruby} {suite} {}", fleet.a.resp_socket().display()), "");
        println!("Rails {rails}: {}", summary(&printed));
        assert!(summary(&printed).split(' ').next().unwrap().parse::<u32>().unwrap() > 200, "{printed}");
    }
}

#[test]
fn rails_store_holds_across_two_pods() {
    for ruby in [ruby(6), ruby_with_map(7)] {
        let (fleet, _tier) = fleet("");
        let printed = run(&format!("{ruby} {HERE}/ruby/two_pods.rb {}", sockets(&fleet)), "");
        assert!(summary(&printed).starts_with("6 runs"), "{printed}");
    }
}

#[test]
fn ruby_client_and_rails_store_keep_dependencies() {
    for ruby in [ruby_with_map(6), ruby(7)] {
        let (fleet, _tier) = fleet(CACHED);
        let printed = run(&format!("{ruby} {HERE}/ruby/dependencies.rb {}", sockets(&fleet)), "");
        assert!(summary(&printed).starts_with("8 runs"), "{printed}");
    }
}

#[test]
fn hits_from_shared_memory_act_as_those_from_the_socket() {
    for rails in [6, 7] {
        let fleet = Fleet::with_fetch_wait(BINARY, CACHED, 10);
        let socket = fleet.a.resp_socket();
        let printed = run(&format!("{} {HERE}/ruby/shared_memory.rb {}", ruby_with_map(rails), socket.display()), "");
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
