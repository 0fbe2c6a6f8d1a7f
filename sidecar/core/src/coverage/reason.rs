//! The reasons for which a TTL is cut, each with its message for the operator.

/// Why a value lives for less time than its TTL. The names are metric labels. If two apply, the later variant is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum CutReason {
    RecentChange,
    NoLease,
    NoRule,
    SomeWrites,
    Spelling,
    UngatedSource,
    RuleMissing,
    Unverified,
    Blind,
    NoCoverage,
}

impl CutReason {
    pub const ALL: [CutReason; 10] = [
        CutReason::RecentChange,
        CutReason::NoLease,
        CutReason::NoRule,
        CutReason::SomeWrites,
        CutReason::Spelling,
        CutReason::UngatedSource,
        CutReason::RuleMissing,
        CutReason::Unverified,
        CutReason::Blind,
        CutReason::NoCoverage,
    ];

    /// Whether the reason goes away by itself, some time after the key's last change.
    pub fn is_transient(self) -> bool {
        matches!(self, CutReason::RecentChange | CutReason::NoLease)
    }

    pub fn name(self) -> &'static str {
        self.words().0
    }

    pub fn cause(self) -> &'static str {
        self.words().1
    }

    pub fn cure(self) -> &'static str {
        self.words().2
    }

    fn words(self) -> (&'static str, &'static str, &'static str) {
        match self {
            CutReason::RecentChange => (
                "recent_change",
                "the key was invalidated shortly before its miss, so the value may have been read before that change",
                "none is needed: a later load gets its whole TTL",
            ),
            CutReason::NoLease => (
                "no_lease",
                "the fill brought no lease, and its key may have been invalidated in the last ten minutes",
                "none is needed: each further load lives longer. A client that uses leases needs fewer loads",
            ),
            CutReason::NoRule => (
                "no_rule",
                "no rule prints this key",
                "add a [[rule]] for its table, or spell the key as `fenceline check` shows it. If the value is not from \
                 the database, set mode = \"unbounded\" on its namespace",
            ),
            CutReason::SomeWrites => (
                "some_writes",
                "the rules that print this key do not follow all of one table's inserts, updates and deletes",
                "remove the rule's `on`, or add a rule for the table that the value comes from",
            ),
            CutReason::Spelling => (
                "spelling",
                "the database may find this row under a spelling that the rule does not invalidate",
                "where the column ignores case, use lower-case ASCII keys or a collation that heeds case. Otherwise make the \
                 key from an id",
            ),
            CutReason::UngatedSource => (
                "ungated_source",
                "the invalidators have a rule for this key whose source, by this sidecar's file, does not feed the namespace",
                "give this sidecar the invalidators' rules, and reload it",
            ),
            CutReason::RuleMissing => (
                "rule_missing",
                "a rule can print this key, and the invalidators' coverage does not have that rule",
                "give the invalidators and this sidecar the same sources and rules",
            ),
            CutReason::Unverified => (
                "unverified",
                "a rule that can print this key is unverified",
                "apply the cure that `fenceline status` gives for that rule. If Fenceline cannot read this database's \
                 catalog, mode = \"unbounded\" keeps the TTL and gives up the bound",
            ),
            CutReason::Blind => (
                "blind",
                "a rule that can print this key is blind: its table's changes do not arrive",
                "apply the cure that `fenceline status` gives for that rule",
            ),
            CutReason::NoCoverage => (
                "no_coverage",
                "no invalidator has published the rules of this key's source",
                "upgrade the invalidators, and give the source a `proof` other than \"heartbeat\". If both are done, \
                 `fenceline check` or the sidecar's log says what is wrong",
            ),
        }
    }
}
