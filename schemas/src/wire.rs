//! The Avro form of a bus record.

use std::{borrow::Cow, sync::LazyLock};

use apache_avro::{Schema, reader::datum::GenericDatumReader, writer::datum::GenericDatumWriter};
use serde::{Deserialize, Serialize};

use crate::{BusId, Cause, Invalidation, PublisherId, Record, Report, Version, Watermark};

/// The format that this release writes.
pub const FORMAT: i32 = 1;

static SCHEMA: LazyLock<Schema> =
    LazyLock::new(|| Schema::parse_str(include_str!("../bus-record.v1.avsc")).expect("the bundled schema is valid"));
static READER: LazyLock<GenericDatumReader<'static>> = LazyLock::new(|| {
    // The reader sets aside whatever length a record claims, by default up to 512 MiB. No record comes near this.
    apache_avro::util::max_allocation_bytes(4 << 20);
    GenericDatumReader::builder(&SCHEMA).build().expect("the bundled schema resolves")
});
static WRITER: LazyLock<GenericDatumWriter<'static>> =
    LazyLock::new(|| GenericDatumWriter::builder(&SCHEMA).build().expect("the bundled schema resolves"));

#[derive(Debug, thiserror::Error)]
pub enum UnreadableRecord {
    #[error(
        "the record is not in format {FORMAT}; upgrade sidecars before invalidators, and let nothing else write to the bus"
    )]
    Format,
    #[error("the record is damaged: {0}")]
    Damaged(String),
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Record")]
struct WireRecord<'a> {
    format: i32,
    publisher: i64,
    bus: i64,
    published_ms: i64,
    jitter_ms: i32,
    invalidations: Vec<WireInvalidation<'a>>,
    reports: Vec<WireReport<'a>>,
}

#[derive(Serialize, Deserialize)]
enum Kind {
    Changed,
    Deleted,
    Prefix,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Invalidation")]
struct WireInvalidation<'a> {
    kind: Kind,
    #[serde(serialize_with = "serde_bytes::serialize", deserialize_with = "owned_bytes")]
    target: Cow<'a, [u8]>,
    version: Option<i64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Report")]
struct WireReport<'a> {
    source: Cow<'a, str>,
    watermark_ms: Option<i64>,
    cause: Cow<'a, str>,
}

fn owned_bytes<'de, 'a, D: serde::Deserializer<'de>>(from: D) -> Result<Cow<'a, [u8]>, D::Error> {
    serde_bytes::deserialize(from).map(Cow::Owned)
}

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        let invalidations = self.invalidations.iter().map(|invalidation| {
            let (kind, version) = match invalidation {
                Invalidation::Changed { version, .. } => (Kind::Changed, version.map(|version| version.0)),
                Invalidation::Deleted { .. } => (Kind::Deleted, None),
                Invalidation::Prefix { .. } => (Kind::Prefix, None),
            };
            WireInvalidation { kind, target: invalidation.target().into(), version }
        });
        let reports = self.reports.iter().map(|report| WireReport {
            source: report.source.as_str().into(),
            watermark_ms: report.watermark.map(|watermark| watermark.unix_ms),
            cause: report.cause.name().into(),
        });
        let wire = WireRecord {
            format: FORMAT,
            publisher: self.publisher.0.cast_signed(),
            bus: self.bus.0.cast_signed(),
            published_ms: self.published_ms,
            jitter_ms: i32::try_from(self.jitter_ms).unwrap_or(i32::MAX),
            invalidations: invalidations.collect(),
            reports: reports.collect(),
        };
        WRITER.write_ser_to_vec(&wire).expect("the wire types match the bundled schema")
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Record, UnreadableRecord> {
        // Avro writes a small positive int as one byte holding twice its value.
        if bytes.first() != Some(&(FORMAT as u8 * 2)) {
            return Err(UnreadableRecord::Format);
        }
        let wire: WireRecord<'_> =
            READER.read_deser(&mut bytes).map_err(|error| UnreadableRecord::Damaged(error.to_string()))?;
        if !bytes.is_empty() {
            return Err(UnreadableRecord::Damaged(format!("{} bytes follow its end", bytes.len())));
        }
        let invalidations = wire.invalidations.into_iter().map(|wire| {
            let key = wire.target.into_owned();
            match wire.kind {
                Kind::Changed => Invalidation::Changed { key, version: wire.version.map(Version) },
                Kind::Deleted => Invalidation::Deleted { key },
                Kind::Prefix => Invalidation::Prefix { prefix: key },
            }
        });
        let reports = wire.reports.into_iter().map(|wire| Report {
            source: wire.source.into_owned(),
            watermark: wire.watermark_ms.map(|unix_ms| Watermark { unix_ms }),
            cause: Cause::from_name(&wire.cause),
        });
        Ok(Record {
            publisher: PublisherId(wire.publisher.cast_unsigned()),
            bus: BusId(wire.bus.cast_unsigned()),
            published_ms: wire.published_ms,
            jitter_ms: u32::try_from(wire.jitter_ms).unwrap_or(0),
            invalidations: invalidations.collect(),
            reports: reports.collect(),
            rules: Vec::new(),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const GOLDEN: &[u8] = include_bytes!("../golden/bus-record.v1.bin");

    fn golden_record() -> Record {
        Record {
            publisher: PublisherId(u64::MAX - 1),
            bus: BusId(0x0123_4567_89ab_cdef),
            published_ms: 1_797_729_049_600,
            jitter_ms: 50,
            invalidations: vec![
                Invalidation::Changed { key: "ref:1/größe".into(), version: Some(Version(9_007_199_254_740_993)) },
                Invalidation::Changed { key: vec![0, 255], version: None },
                Invalidation::Deleted { key: "ref:1/old".into() },
                Invalidation::Prefix { prefix: "ref:2/".into() },
            ],
            reports: vec![
                Report {
                    source: "vcs".into(),
                    watermark: Some(Watermark { unix_ms: 1_797_729_049_539 }),
                    cause: Cause::None,
                },
                Report { source: "ci".into(), watermark: None, cause: Cause::Backlog },
            ],
            rules: Vec::new(),
        }
    }

    #[test]
    fn golden_record_of_format_1_opens_whole_and_is_what_we_write() {
        assert_eq!(Record::decode(GOLDEN).unwrap(), golden_record());
        assert_eq!(golden_record().encode(), GOLDEN);
    }

    #[test]
    fn cut_padded_or_newer_record_is_unreadable() {
        for length in 0..GOLDEN.len() {
            assert!(Record::decode(&GOLDEN[..length]).is_err(), "cut to {length}");
        }
        assert!(Record::decode(&[GOLDEN, &[0]].concat()).is_err());
        assert!(matches!(Record::decode(&[&[4], &GOLDEN[1..]].concat()), Err(UnreadableRecord::Format)));
    }

    proptest! {
        #[test]
        fn damaged_record_is_refused_or_read_consistently(at in 0..GOLDEN.len(), byte: u8) {
            let mut bytes = GOLDEN.to_vec();
            bytes[at] = byte;
            if let Ok(record) = Record::decode(&bytes) {
                prop_assert_eq!(Record::decode(&record.encode()).unwrap(), record);
            }
        }
    }
}
