//! The rows of a query's result.

/// One row of a result. Each field is text or NULL.
pub struct Row(pub(super) Vec<Option<String>>);

impl Row {
    /// `None` for NULL, and past the last field.
    pub fn get(&self, index: usize) -> Option<&str> {
        self.0.get(index)?.as_deref()
    }

    /// Empty for NULL.
    pub fn text(&self, index: usize) -> String {
        self.get(index).unwrap_or_default().to_owned()
    }

    pub fn flag(&self, index: usize) -> bool {
        matches!(self.get(index), Some("t" | "true" | "1"))
    }

    pub fn number<T: std::str::FromStr>(&self, index: usize) -> Option<T> {
        self.get(index)?.parse().ok()
    }

    pub fn field_count(&self) -> usize {
        self.0.len()
    }
}
