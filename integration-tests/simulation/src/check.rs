//! Checks every hit against the database's history.

use fenceline_core::Found;

use crate::{
    database::Database,
    keys::Key,
    parameters::{MAX_LAG, MAX_SKEW, Ms, SETTLE},
    pod::Pod,
};

/// A value from a lagging replica lives until `settle` after its invalidation, which that lag puts within
/// `settle` of the commit. In another pod, that end is read on another clock.
const DOUBT: Ms = 2 * SETTLE + MAX_SKEW;

/// A hit must be within `max_lag`, and also within the staleness that it claims.
pub fn check(found: &Found<'_>, key: Key, pod: &Pod, database: &Database, now: Ms) -> Result<(), String> {
    let value = found
        .value
        .map_or_else(|| database.last_absence(key), |value| key.value_in(&value.to_vec()).expect("it is this key's"));
    let (age, claimed) = (now.saturating_sub(database.replaced(key, value)), found.staleness_ms() as Ms);
    let (grace, name) = (database.history[key.0][value].grace, || String::from_utf8_lossy(&key.name()).into_owned());
    if age > if grace > MAX_LAG { grace } else { claimed.clamp(DOUBT, MAX_LAG) } {
        Err(format!("{} has value {value}, replaced {age} ms ago, and claims {claimed} ms", name()))
    } else if value < pod.own_writes[key.0] {
        Err(format!("{} has value {value} in the pod that invalidated it", name()))
    } else {
        Ok(())
    }
}
