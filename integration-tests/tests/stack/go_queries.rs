//! Go's query cache in two pods.
