//! Works out which rows an SQL statement reads and which tables it changes, with no I/O.
//!
//! 1. `scan` splits the text as the database would, into a shape and its constants.
//! 2. `parse` hands the shape to `sqlparser`, which never sees a constant, a comment or a keyword that we do not know.
//! 3. `walk` refuses all that is not known to depend on tables alone, and finds each reference to a table.
//! 4. `pins` works out from the conditions which constants a reference's columns must equal.
//! 5. `plan` turns one statement's constants into tags.
//!
//! Steps 2 to 4 run once for each shape. What they do not recognise may cost precision, never soundness.

mod analyzer;
mod builtins;
mod changes;
mod input;
mod memo;
mod parse;
mod pins;
mod plan;
mod refusal;
mod scan;
mod shape;
#[cfg(test)]
mod tests;
mod walk;

pub use analyzer::{Analyzer, STACK_BYTES};
pub use input::{Parameter, Session};
pub use plan::Reads;
pub use refusal::Refusal;
pub use scan::MAX_STATEMENT_BYTES;
pub use shape::Shape;
