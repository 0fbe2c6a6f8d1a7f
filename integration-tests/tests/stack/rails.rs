//! Ordinary Rails code in two pods, beside a writer in SQL.
