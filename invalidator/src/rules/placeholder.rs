//! Recognises Debezium's placeholder for an unavailable value.

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE},
};

use super::print::hex;
use crate::decode::Cell;

/// What Debezium writes for a large value that PostgreSQL did not send, in each form that it can take.
pub struct Placeholder(Vec<Vec<u8>>);

impl Placeholder {
    pub fn new(placeholders: &[Vec<u8>]) -> Placeholder {
        let forms = placeholders.iter().flat_map(|bytes| {
            let mut as_hex = Vec::new();
            hex(bytes, &mut as_hex).expect("a vector takes any length");
            let as_text = String::from_utf8_lossy(bytes).as_bytes().into();
            [bytes.clone(), as_text, STANDARD.encode(bytes).into(), URL_SAFE.encode(bytes).into(), as_hex]
        });
        let mut forms: Vec<_> = forms.collect();
        forms.dedup();
        Placeholder(forms)
    }

    pub(super) fn matches(&self, cell: &Cell<'_>) -> bool {
        let bytes = match cell {
            Cell::Text(text) => text.as_bytes(),
            Cell::Bytes(bytes) => bytes,
            _ => return false,
        };
        self.0.iter().any(|form| form == bytes)
    }
}
