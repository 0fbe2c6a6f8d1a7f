//! A database's URL, read as `psql` or `mysql` would read it.
//!
//! No error quotes a value, which could be a piece of the password.

mod parameters;
mod parse;
mod parts;

pub use parameters::FORM;
pub use parts::{Host, Target, Url};
