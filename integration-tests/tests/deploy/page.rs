//! The status page, in a real browser.

use fenceline_integration_tests::{Fleet, Pod, Signal, eventually, repository};

use super::*;

/// The page's DOM in Chromium. A screenshot is left in .stack/logs.
fn browse(pod: &Pod, name: &str) -> String {
    let (profile, logs) = (tempfile::tempdir().unwrap(), repository(".stack/logs"));
    std::fs::create_dir_all(&logs).unwrap();
    // Chromium has no sandbox for root.
    let flags = format!(
        "--headless $([ \"$(id -u)\" = 0 ] && echo --no-sandbox) --disable-gpu --disable-background-networking --window-size=940,640 \
         --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --user-data-dir={}",
        profile.path().display()
    );
    run(
        &format!(
            "timeout 100 chromium {flags} --screenshot={}/status-{name}.png --dump-dom http://{}/",
            logs.display(),
            pod.node.admin
        ),
        "",
    )
}

#[test]
fn status_page_marks_the_late_stage_and_holds_no_key_and_no_outside_asset() {
    let Fleet { a: pod, invalidator, .. } = &mut Fleet::new(BINARY, "[freshness]\nmax_lag = '9s'\nwarn_lag = '6s'");
    pod.cache("ref:1/private", "a11ce00");
    let fresh = eventually("the page is fresh", || {
        Some(browse(pod, "fresh")).filter(|page| !page.contains("class=\"late")).ok_or(())
    });
    assert!(fresh.contains("<title>fresh") && fresh.matches("on time").count() == 4, "{fresh}");
    assert!([">6 s<", ">9 s<", "<path class=\"lag\" d=\"M"].iter().all(|part| fresh.contains(part)), "{fresh}");

    invalidator.process.stop(Signal::KILL);
    pod.until_status("ref:1/private", 503);
    let stale = browse(pod, "stale");
    assert!(stale.contains("<title>stale") && stale.matches("class=\"late").count() == 1, "{stale}");
    assert!(stale.contains("id=\"invalidator_backlog\" class=\"late stale\""), "{stale}");
    assert!(!["private", "a11ce00", "//", "src=", "<script"].iter().any(|part| stale.contains(part)), "{stale}");
}
