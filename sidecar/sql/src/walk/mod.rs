//! Visits every node of a syntax tree. Structs are taken apart without `..`, so a field that `sqlparser` adds is an
//! error here until someone has judged it.

mod calls;
mod expressions;
mod facts;
mod from;
mod queries;
mod walker;

pub use walker::references;
