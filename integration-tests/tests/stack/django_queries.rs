//! Django's query cache in two pods.
