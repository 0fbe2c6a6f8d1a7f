//! Rails' query cache in two pods.
