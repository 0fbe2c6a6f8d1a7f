//! The command that fills a key with what its loader read.

use std::time::Instant;

use crate::{connection::Request, nesting::Receipts, row::Row, scope::Scope};

/// The sidecar's permission to fill a key.
pub struct Lease {
    pub text: Vec<u8>,
    pub arrived: Instant,
}

pub fn add_fill(request: &mut Request, key: &[u8], lease: &Lease, row: &Row, receipts: &Receipts, scope: &Scope) {
    // A version belongs to one row, so it is not sent with dependencies.
    let version = row.version.filter(|_| row.value.is_some() && row.dependencies.is_empty());
    let version = version.map(|version| version.to_string());
    let earlier = scope.first_read.and_then(|first_read| lease.arrived.checked_duration_since(first_read));
    let earlier_ms = earlier.map(|earlier| (earlier.as_millis() + 1).to_string());
    let lists = [("DEPENDS", &row.dependencies), ("USES", receipts)];
    let lists = lists.map(|(option, items)| (option, items.len().to_string(), items));

    let mut words: Vec<&[u8]> = vec![b"FL.SET", key, row.value.as_deref().unwrap_or_default(), b"LEASE", &lease.text];
    words.extend(version.iter().flat_map(|version| [b"VERSION", version.as_bytes()]));
    words.extend(row.value.is_none().then_some(&b"ABSENT"[..]));
    for (option, count, items) in lists.iter().filter(|(_, _, items)| !items.is_empty()) {
        words.extend([option.as_bytes(), count.as_bytes()]);
        words.extend(items.iter().map(Vec::as_slice));
    }
    words.extend(earlier_ms.iter().flat_map(|ms| [b"EARLIER", ms.as_bytes()]));
    words.extend(scope.is_nested().then_some(&b"RECEIPT"[..]));
    request.add(&words);
}
