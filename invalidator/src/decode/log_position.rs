//! Positions in a database's log, as changes and Connect's stored offsets give them.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A position in one database's log, in commit order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogPosition(pub u64, pub u64);

impl LogPosition {
    /// The position in Connect's stored offset. Kafka has acknowledged every transaction before it. `None` for an
    /// offset from the middle of a snapshot, which names the position where the snapshot will end.
    pub fn of_stored_offset(offset: &Value) -> Option<LogPosition> {
        let running = |flag: &Value| *flag == true || ["true", "INITIAL", "BLOCKING"].iter().any(|name| flag == name);
        if (running(&offset["snapshot"]) || running(&offset["initsync"])) && offset["snapshot_completed"] != true {
            return None;
        }
        // PostgreSQL's `lsn` is where a change was written, which is not in commit order.
        let postgres = || Some(LogPosition(0, offset["lsn_commit"].as_u64()?));
        let mongodb = || Some(LogPosition(offset["sec"].as_u64()?, offset["ord"].as_u64()?));
        postgres()
            .or_else(|| binlog(offset["file"].as_str()?, offset["pos"].as_u64()?))
            .or_else(|| sql_server(offset["commit_lsn"].as_str()?))
            .or_else(mongodb)
            .or_else(|| resume_token(offset["resume_token"].as_str()?))
    }
}

/// An idle MongoDB connector stores -1 for `sec` and `ord`, and only its token says where it is. That is hex, alone or
/// as the `_data` of a BSON document in base64: the byte 0x82, then the two numbers.
///
/// The token of an idle stream may share its time with an event that is still to come, so it stands for the place
/// before.
fn resume_token(token: &str) -> Option<LogPosition> {
    const DATA: &[u8] = b"\x02_data\0";
    let document = STANDARD.decode(token).unwrap_or_default();
    let in_document = document.windows(DATA.len()).position(|field| field == DATA);
    // A BSON string has four bytes of length in front.
    let hex = in_document.map_or(Some(token.as_bytes()), |at| document.get(at + DATA.len() + 4..))?;
    let hex = std::str::from_utf8(hex.strip_prefix(b"82")?.get(..16)?).ok()?;
    let before = u64::from_str_radix(hex, 16).ok()?.checked_sub(1)?;
    Some(LogPosition(before >> 32, before & u64::from(u32::MAX)))
}

/// A position in MySQL's binlog. It uses the file's number, since `mysql-bin.1000000` sorts before `mysql-bin.999999`
/// as text.
pub fn binlog(file: &str, position: u64) -> Option<LogPosition> {
    Some(LogPosition(file.rsplit_once('.')?.1.parse().ok()?, position))
}

/// A position from SQL Server's LSN, which is three hexadecimal numbers.
pub fn sql_server(lsn: &str) -> Option<LogPosition> {
    let (file, rest) = lsn.split_once(':')?;
    Some(LogPosition(u64::from_str_radix(file, 16).ok()?, u64::from_str_radix(&rest.replace(':', ""), 16).ok()?))
}
