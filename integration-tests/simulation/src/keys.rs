//! The keys that the applications cache, and where their values come from.

pub const NAMES: usize = 8;

/// A kind of key. The first four are rows, and the others are made from rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    /// Has a rule with a version column.
    Ref,
    /// Has a rule without a version column.
    Tag,
    /// Has no rule, and the application invalidates it.
    Note,
    /// Is never invalidated.
    Free,
    /// Depends on a `Ref` and a `Tag`.
    Both,
    /// Comes from a `Ref` by a rule, and depends on a `Tag`.
    Joined,
    /// Depends on a `Ref` and a `Free`.
    Mixed,
    /// Comes from a `Tag`, by a rule that comes and goes.
    Flip,
    /// Comes from a `Ref` by a rule that stays, and from a `Tag` by one that comes and goes.
    Two,
    /// Comes from a `Ref`, by a rule that follows only deletes.
    Gone,
    /// A `Ref` with a zero in front of its number, which no rule produces.
    Misspelt,
}

const FAMILIES: [(Family, &str); 11] = [
    (Family::Ref, "ref:"),
    (Family::Tag, "tag:"),
    (Family::Note, "note:"),
    (Family::Free, "free:"),
    (Family::Both, "both:"),
    (Family::Joined, "joined:"),
    (Family::Mixed, "mixed:"),
    (Family::Flip, "flip:"),
    (Family::Two, "two:"),
    (Family::Gone, "gone:"),
    (Family::Misspelt, "ref:0"),
];
pub const KEYS: usize = NAMES * FAMILIES.len();
/// The keys below this index are rows.
pub const ROWS: usize = NAMES * 4;

/// A key's index among all keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key(pub usize);

impl Key {
    pub fn name(self) -> Vec<u8> {
        format!("{}{}", FAMILIES[self.table()].1, self.0 % NAMES).into_bytes()
    }

    pub fn table(self) -> usize {
        self.0 / NAMES
    }

    pub fn family(self) -> Family {
        FAMILIES[self.table()].0
    }

    /// The key with the same number in another family.
    pub fn in_family(self, family: Family) -> Key {
        Key(family as usize * NAMES + self.0 % NAMES)
    }

    /// A value as it is cached. Its length varies, it identifies its key, and one in three is an integer that can be
    /// counted.
    pub fn bytes_of(self, value: usize) -> Vec<u8> {
        format!("1{:09}", value * KEYS + self.0).repeat(1 + value % 3).into_bytes()
    }

    pub fn value_in(self, bytes: &[u8]) -> Option<usize> {
        let number: usize = str::from_utf8(bytes.get(1..10)?).ok()?.parse().ok()?;
        Some(number / KEYS).filter(|&value| self.bytes_of(value) == bytes)
    }

    /// Whether a rule that always stays follows every change of its value.
    pub fn is_followed(self) -> bool {
        matches!(self.family(), Family::Ref | Family::Tag | Family::Both | Family::Joined)
    }

    /// The rows that the key's value is made from. Two keys with dependencies share each branch.
    pub fn rows(self) -> Vec<Key> {
        let (name, row) = (self.0 % NAMES, |family: Family, name| Key(family as usize * NAMES + name));
        match self.family() {
            Family::Ref | Family::Tag | Family::Note | Family::Free => Vec::new(),
            Family::Both => vec![row(Family::Ref, name / 2), row(Family::Tag, name)],
            Family::Mixed => vec![row(Family::Ref, name / 2), row(Family::Free, name)],
            Family::Flip => vec![row(Family::Tag, name)],
            Family::Joined | Family::Two => vec![row(Family::Ref, name), row(Family::Tag, name)],
            Family::Gone | Family::Misspelt => vec![row(Family::Ref, name)],
        }
    }

    pub fn dependencies(self) -> Vec<Vec<u8>> {
        let from_rule = match self.family() {
            Family::Both | Family::Mixed => 0,
            Family::Joined => 1,
            _ => return Vec::new(),
        };
        self.rows().into_iter().skip(from_rule).map(Key::name).collect()
    }
}
