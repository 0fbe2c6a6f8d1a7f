//! Ordinary Django code in two pods, beside a writer in SQL.
