//! Seeded choices, and the small domains that make statements and writes meet.

use fenceline_schemas::engine::Engine;

/// The last two are one and the same double.
pub const BIG: [&str; 3] = ["1", "9007199254740992", "9007199254740993"];
pub const UUIDS: [&str; 3] = [
    "00000000-0000-1000-8000-000000000001",
    "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
    "0f0e0d0c-0b0a-4908-8706-050403020100",
];
/// MySQL takes each of the first three for 1.
pub const TEXTS: [&str; 4] = ["1", "01", "1x", "2"];

pub struct Dice {
    pub random: fastrand::Rng,
    pub engine: Engine,
}

impl Dice {
    pub fn is_mysql(&self) -> bool {
        self.engine == Engine::MySql
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.random.usize(..bound)
    }

    pub fn percent(&mut self, chance: usize) -> bool {
        self.below(100) < chance
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// From those for every engine, and those for this one.
    pub fn dialect<'a>(&mut self, both: &[&'a str], postgres: &[&'a str], mysql: &[&'a str]) -> &'a str {
        self.pick(&[both, if self.is_mysql() { mysql } else { postgres }].concat())
    }

    pub fn integer(&mut self) -> i32 {
        self.pick(&[-1, 1, 1, 2, 2, 3, 3, 4])
    }

    /// A literal that the column can hold.
    pub fn value(&mut self, column: &str) -> String {
        match column {
            _ if column != "id" && self.percent(12) => "null".into(),
            "big" => self.pick(&BIG).into(),
            "u" => format!("'{}'", self.pick(&UUIDS)),
            "s" => format!("'{}'", self.pick(&TEXTS)),
            _ => self.integer().to_string(),
        }
    }
}
