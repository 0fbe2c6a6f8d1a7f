//! From the bytes of a Kafka record to a `Change`, whatever the encoding.
//!
//! `framing` tells JSON from Avro, `json` and `avro` each give a `Row`, and `envelope` finds the
//! change in that: Debezium's envelope, a CloudEvent, or an unwrapped row.

mod avro;
mod avro_schema;
mod cell;
mod connect_schema;
mod decoder;
mod envelope;
mod error;
mod framing;
mod json;
mod json_cells;
mod log_position;
mod members;
mod message;
mod mongo;
mod row;
mod source_block;
mod table_name;

pub use avro_schema::WriterSchema;
pub use cell::{Cell, Field, same_name};
pub use decoder::{Decoder, Schemas};
pub use envelope::{Change, Op};
pub use error::{DecodeError, Undecodable};
pub use framing::SchemaId;
pub use json::text_of;
pub use log_position::LogPosition;
pub use message::{Headers, Message, last_header};
pub use row::Row;
pub use source_block::{Dialect, SourceBlock};
pub use table_name::TableName;
