//! The Kafka header that carries a record's share of the coverage. Without it a record's watermarks prove no key.

use serde::{Deserialize, Serialize};

use crate::{
    coverage::{Piece, Provenance},
    record::Record,
};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    /// One for each of the record's reports.
    reports: Vec<Option<Provenance>>,
    pieces: Vec<Piece>,
    lapses: Vec<String>,
}

impl Record {
    /// Encodes the header. `None` if the record has nothing to put in it.
    pub fn coverage_header(&self) -> Option<Vec<u8>> {
        let reports: Vec<_> = self.reports.iter().map(|report| report.provenance.clone()).collect();
        if reports.iter().all(Option::is_none) && self.pieces.is_empty() && self.relay_gaps.is_empty() {
            return None;
        }
        let header = Header { format: FORMAT, reports, pieces: self.pieces.clone(), lapses: self.relay_gaps.clone() };
        Some(serde_json::to_vec(&header).expect("it has no map"))
    }

    /// Adds the header's contents to the record. An unreadable header leaves the record unchanged.
    pub fn read_coverage_header(&mut self, bytes: &[u8]) {
        let header = serde_json::from_slice::<Header>(bytes).ok();
        let fits = |header: &Header| header.format == FORMAT && header.reports.len() == self.reports.len();
        let Some(Header { reports, pieces, lapses, .. }) = header.filter(fits) else { return };
        self.reports.iter_mut().zip(reports).for_each(|(report, provenance)| report.provenance = provenance);
        (self.pieces, self.relay_gaps) = (pieces, lapses);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cause::Cause,
        coverage::{Coverage, tests::golden_rules},
        record::Report,
    };

    const GOLDEN: &[u8] = include_bytes!("../golden/coverage-header.v1.json").trim_ascii_end();

    fn bare() -> Record {
        let report = |name: &str| Report { source: name.into(), watermark: None, cause: Cause::None, provenance: None };
        Record { reports: vec![report("vcs"), report("ci")], ..Record::default() }
    }

    fn read(header: &[u8]) -> Record {
        let mut record = bare();
        record.read_coverage_header(header);
        record
    }

    #[test]
    fn golden_header_of_format_1_opens_whole_and_is_what_we_write() {
        let coverage = Coverage::new(&golden_rules(), None).unwrap();
        let mut record =
            Record { pieces: coverage.pieces("vcs", "prod", 300), relay_gaps: vec!["ci".into()], ..bare() };
        record.reports[0].provenance = Some(Provenance { topic_prefix: "prod".into(), coverage: Some(coverage.id) });
        assert_eq!(read(GOLDEN), record);
        assert_eq!((record.coverage_header().unwrap(), bare().coverage_header()), (GOLDEN.to_vec(), None));
    }

    #[test]
    fn cut_later_or_ill_fitting_header_says_nothing() {
        let text = str::from_utf8(GOLDEN).unwrap();
        assert!((0..GOLDEN.len()).all(|length| read(&GOLDEN[..length]) == bare()));
        for other in [text.replacen("\"format\":1", "\"format\":2", 1), text.replacen(",null]", "]", 1)] {
            assert_eq!(read(other.as_bytes()), bare());
        }
    }
}
