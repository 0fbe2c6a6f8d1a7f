//! The reasons for refusing a value, each with its error code and its advice to the client.

/// Why a fill, a write or a delete did not succeed. The names are part of the HTTP API and of the metrics.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    Invalidated,
    OldVersion,
    Unsettled,
    ExpiredLease,
    ForeignLease,
    ForgedLease,
    Strong,
    Full,
    TooLarge,
    TooSmall,
    WrongHash,
    WrongPattern,
    WrongSchema,
    ReadThrough,
    NeedsVersion,
    Unacknowledged,
    BadDependency,
    Dependent,
    Queued,
    InputChanged,
}

impl Refusal {
    pub const ALL: [Refusal; 20] = [
        Refusal::Invalidated,
        Refusal::OldVersion,
        Refusal::Unsettled,
        Refusal::ExpiredLease,
        Refusal::ForeignLease,
        Refusal::ForgedLease,
        Refusal::Strong,
        Refusal::Full,
        Refusal::TooLarge,
        Refusal::TooSmall,
        Refusal::WrongHash,
        Refusal::WrongPattern,
        Refusal::WrongSchema,
        Refusal::ReadThrough,
        Refusal::NeedsVersion,
        Refusal::Unacknowledged,
        Refusal::BadDependency,
        Refusal::Dependent,
        Refusal::Queued,
        Refusal::InputChanged,
    ];

    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// The error's code in both protocols.
    pub fn code(self) -> &'static str {
        match self {
            Refusal::ForgedLease
            | Refusal::TooSmall
            | Refusal::WrongHash
            | Refusal::WrongPattern
            | Refusal::WrongSchema
            | Refusal::ReadThrough
            | Refusal::BadDependency
            | Refusal::Dependent
            | Refusal::NeedsVersion => "INVALID",
            Refusal::Unacknowledged | Refusal::Queued => "UNAVAILABLE",
            Refusal::Full => "FULL",
            Refusal::TooLarge => "TOO_LARGE",
            _ => "FENCED",
        }
    }

    /// What the client should do about it.
    pub fn advice(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Refusal::Invalidated => (
                "invalidated",
                "the key may have changed since this value was read; miss again and fill with the new Fenceline-Lease",
            ),
            Refusal::OldVersion => ("old_version", "a higher version of this row is known; read the row again"),
            Refusal::Unsettled => (
                "unsettled",
                "the lease dates from just after an invalidation, and `settle` has passed since; miss again for a new one",
            ),
            Refusal::ExpiredLease => (
                "expired_lease",
                "the lease is older than fill_window, or than the value may live; miss again for a new one",
            ),
            Refusal::ForeignLease => (
                "foreign_lease",
                "the lease is from another sidecar, or from before this one restarted; miss again for a new one",
            ),
            Refusal::ForgedLease => {
                ("forged_lease", "this is not a lease for this key; pass the miss's Fenceline-Lease unchanged")
            }
            Refusal::Strong => (
                "strong",
                "a strong key is cached only in the shared tier of its source's own region; read it from the database",
            ),
            Refusal::TooLarge => {
                ("too_large", "the key is over 1 KiB, or the value is over its namespace's `max_value`")
            }
            Refusal::TooSmall => ("too_small", "the value is under its namespace's `min_value`"),
            Refusal::WrongHash => (
                "wrong_hash",
                "the key does not end in the value's hash in lower-case hex; send the object as `<type> <size>\\0<content>`",
            ),
            Refusal::WrongPattern => ("wrong_pattern", "the value does not match its namespace's `value_pattern`"),
            Refusal::WrongSchema => {
                ("wrong_schema", "the value is not JSON that its namespace's `value_schema` allows")
            }
            Refusal::ReadThrough => ("read_through", "the sidecar reads this key from its repository; just GET it"),
            Refusal::NeedsVersion => {
                ("needs_version", "a strong key needs its row's version: Fenceline-Version, or FL.SET with VERSION")
            }
            Refusal::Unacknowledged => (
                "unacknowledged",
                "two copies in the shared tier did not acknowledge this, so readers may get it or the value before; try again",
            ),
            Refusal::BadDependency => (
                "bad_dependency",
                "a value may depend on 256 keys of up to 1 KiB, needs its lease, and like them must be in a fenced or unbounded namespace",
            ),
            Refusal::Dependent => {
                ("dependent", "the value has dependencies, which a count would lose; let it be loaded again instead")
            }
            Refusal::Queued => (
                "queued",
                "this pod has done it, but the bus has not taken it, so other pods may keep the old value. It stays queued \
                 while this sidecar runs; check Kafka, and try again",
            ),
            Refusal::InputChanged => (
                "input_changed",
                "a cached value that this one was computed from is no longer here; miss again and compute it anew",
            ),
            Refusal::Full => {
                ("full", "no memory could be freed for this value; raise sidecar.memory or the namespace's quota")
            }
        }
    }
}
