//! The Avro form of a bus record.

use std::sync::LazyLock;

use apache_avro::{Schema, writer::datum::GenericDatumWriter};
use serde::Serialize;

use crate::{
    avro::{Malformed, Reader},
    cause::Cause,
    position::BusId,
    record::{Invalidation, PublisherId, Record, Report, Version, Watermark},
    tags::TagHash,
};

/// A record without tags is written in format 1, which the last release reads during a roll-out.
const NEWEST_FORMAT: i32 = 2;
/// An invalidation and a report each have three fields, of one byte or more.
const MIN_ITEM_BYTES: usize = 3;

static SCHEMA: LazyLock<Schema> =
    LazyLock::new(|| Schema::parse_str(include_str!("../bus-record.v2.avsc")).expect("the bundled schema is valid"));
static WRITER: LazyLock<GenericDatumWriter<'static>> =
    LazyLock::new(|| GenericDatumWriter::builder(&SCHEMA).build().expect("the bundled schema resolves"));

/// Why the value of a Kafka record is not a bus record.
#[derive(Debug, thiserror::Error)]
pub enum UnreadableRecord {
    #[error(
        "the record is in no format up to {NEWEST_FORMAT}; upgrade sidecars before invalidators, and let nothing else write to the bus"
    )]
    Format,
    #[error("the record is damaged: {0}")]
    Damaged(String),
}

#[derive(Serialize)]
#[serde(rename = "Record")]
struct WireRecord<'a> {
    format: i32,
    publisher: i64,
    bus: i64,
    published_ms: i64,
    jitter_ms: i32,
    invalidations: Vec<WireInvalidation<'a>>,
    reports: Vec<WireReport<'a>>,
    #[serde(serialize_with = "serde_bytes::serialize")]
    tags: Vec<u8>,
}

#[derive(Serialize)]
enum Kind {
    Changed,
    Deleted,
    Prefix,
}

#[derive(Serialize)]
#[serde(rename = "Invalidation")]
struct WireInvalidation<'a> {
    kind: Kind,
    #[serde(serialize_with = "serde_bytes::serialize")]
    target: &'a [u8],
    version: Option<i64>,
}

#[derive(Serialize)]
#[serde(rename = "Report")]
struct WireReport<'a> {
    source: &'a str,
    watermark_ms: Option<i64>,
    cause: &'a str,
}

impl Record {
    /// Encodes the Kafka value. The fields that travel in headers are left out.
    pub fn encode(&self) -> Vec<u8> {
        let invalidations = self.invalidations.iter().map(|invalidation| {
            let (kind, version) = match invalidation {
                Invalidation::Changed { version, .. } => (Kind::Changed, version.map(|version| version.0)),
                Invalidation::Deleted { .. } => (Kind::Deleted, None),
                Invalidation::Prefix { .. } => (Kind::Prefix, None),
            };
            WireInvalidation { kind, target: invalidation.target(), version }
        });
        let reports = self.reports.iter().map(|report| WireReport {
            source: &report.source,
            watermark_ms: report.watermark.map(|watermark| watermark.unix_ms),
            cause: report.cause.name(),
        });
        let wire = WireRecord {
            format: if self.tags.is_empty() { 1 } else { NEWEST_FORMAT },
            publisher: self.publisher.0.cast_signed(),
            bus: self.bus.0.cast_signed(),
            published_ms: self.published_ms,
            jitter_ms: i32::try_from(self.jitter_ms).unwrap_or(i32::MAX),
            invalidations: invalidations.collect(),
            reports: reports.collect(),
            tags: self.tags.iter().flat_map(|tag| tag.0.to_le_bytes()).collect(),
        };
        let mut bytes = WRITER.write_ser_to_vec(&wire).expect("the wire types match the bundled schema");
        // Format 1 lacks the last field, which with no tags is one zero.
        bytes.pop_if(|_| wire.format == 1);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Record, UnreadableRecord> {
        let mut reader = Reader::new(bytes);
        let format = reader.int().ok().filter(|format| (1..=NEWEST_FORMAT).contains(format));
        let record = Record::read(&mut reader, format.ok_or(UnreadableRecord::Format)?)
            .map_err(|why| UnreadableRecord::Damaged(why.to_owned()))?;
        match reader.remaining().len() {
            0 => Ok(record),
            left => Err(UnreadableRecord::Damaged(format!("{left} bytes follow its end"))),
        }
    }

    /// Reads the fields after `format`, in the order of the schema.
    fn read(reader: &mut Reader<'_>, format: i32) -> Result<Record, Malformed> {
        Ok(Record {
            publisher: PublisherId(reader.long()?.cast_unsigned()),
            bus: BusId(reader.long()?.cast_unsigned()),
            published_ms: reader.long()?,
            jitter_ms: u32::try_from(reader.int()?).unwrap_or(0),
            invalidations: reader.array::<MIN_ITEM_BYTES, _>(|reader| {
                match (reader.long()?, reader.bytes()?.to_vec(), reader.optional_long()?.map(Version)) {
                    (0, key, version) => Ok(Invalidation::Changed { key, version }),
                    (1, key, _) => Ok(Invalidation::Deleted { key }),
                    (2, prefix, _) => Ok(Invalidation::Prefix { prefix }),
                    _ => Err("an invalidation is of no known kind"),
                }
            })?,
            reports: reader.array::<MIN_ITEM_BYTES, _>(|reader| {
                Ok(Report {
                    source: reader.string()?.to_owned(),
                    watermark: reader.optional_long()?.map(|unix_ms| Watermark { unix_ms }),
                    cause: Cause::from_name(reader.string()?),
                    provenance: None,
                })
            })?,
            tags: match if format == 1 { &[] } else { reader.bytes()? }.as_chunks() {
                (tags, []) => tags.iter().map(|&tag| TagHash(u64::from_le_bytes(tag))).collect(),
                _ => return Err("a tag is cut short"),
            },
            ..Record::default()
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
                    provenance: None,
                },
                Report { source: "ci".into(), watermark: None, cause: Cause::Backlog, provenance: None },
            ],
            ..Record::default()
        }
    }

    #[test]
    fn golden_record_of_format_1_opens_whole_and_is_what_we_write() {
        assert_eq!(Record::decode(GOLDEN).unwrap(), golden_record());
        assert_eq!(golden_record().encode(), GOLDEN);
    }

    #[test]
    fn golden_record_of_format_2_opens_whole_and_is_what_we_write() {
        let golden = include_bytes!("../golden/bus-record.v2.bin");
        let tags = ["fl:t:shop:public.product:*", "fl:t:shop:public.product:id=7"];
        let record = Record { tags: tags.map(|tag| TagHash::of(tag.as_bytes()).unwrap()).into(), ..golden_record() };
        assert_eq!(Record::decode(golden).unwrap(), record);
        assert_eq!(record.encode(), golden);
        assert!((0..golden.len()).all(|length| Record::decode(&golden[..length]).is_err()));
    }

    #[test]
    fn cut_padded_or_newer_record_is_unreadable() {
        for length in 0..GOLDEN.len() {
            assert!(Record::decode(&GOLDEN[..length]).is_err(), "cut to {length}");
        }
        assert!(Record::decode(&[GOLDEN, &[0]].concat()).is_err());
        assert!(matches!(Record::decode(&[&[6], &GOLDEN[1..]].concat()), Err(UnreadableRecord::Format)));
    }

    #[test]
    fn array_may_come_in_blocks_with_or_without_their_size() {
        // Two blocks of one deletion each, the first with its size, and no reports.
        let record = Record::decode(b"\x02\0\0\0\0\x01\x08\x02\x02a\0\x02\x02\x02b\0\0\0").unwrap();
        assert_eq!(record.invalidations, ["a", "b"].map(|key| Invalidation::Deleted { key: key.into() }));
    }

    proptest! {
        #[test]
        fn what_the_avro_library_writes_is_read(number: i64, keys: Vec<(Vec<u8>, Option<i64>)>, source: String) {
            let changed = |(key, version): (_, Option<i64>)| Invalidation::Changed { key, version: version.map(Version) };
            let record = Record {
                published_ms: number,
                invalidations: keys.into_iter().map(changed).collect(),
                reports: vec![Report { source, watermark: Some(Watermark { unix_ms: !number }), cause: Cause::Backlog, provenance: None }],
                ..golden_record()
            };
            prop_assert_eq!(Record::decode(&record.encode()).unwrap(), record);
        }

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
