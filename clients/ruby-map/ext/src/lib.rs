//! The Ruby class `Fenceline::Map`, which `require "fenceline/map"` loads.

use std::{path::PathBuf, ptr, slice, time::Duration};

use magnus::{
    Error, RArray, RString, Ruby, Value, function, method,
    prelude::*,
    rb_sys::{AsRawValue, FromRawValue, protect},
};
use reader::MapClient;

/// How long the sidecar may be silent before the map is fetched again.
const TIMEOUT: Duration = Duration::from_secs(5);

/// One sidecar's map, for all threads. It attaches in the background on first use, and again after a fork.
#[magnus::wrap(class = "Fenceline::Map", free_immediately)]
struct Map(MapClient);

impl Map {
    fn new(socket_path: PathBuf) -> Map {
        Map(MapClient::new(socket_path, TIMEOUT))
    }

    /// Returns `[value, age_ms, receipt]`, or nil if the socket must be asked. The strings are binary.
    fn get(ruby: &Ruby, map: &Map, key: RString, database: i64) -> Result<Option<RArray>, Error> {
        // SAFETY: no Ruby code runs during the read, and the collector neither moves nor frees a method's argument.
        let key = unsafe { key.as_slice() };
        let found = map.0.look_up(key, database, |source| new_string(source.length, |bytes| source.copy_to(bytes)));
        let Some(found) = found.map(|found| found.value.map(|value| (value, found.age_ms, found.receipt))) else {
            return Ok(None);
        };
        let (value, age_ms, receipt) = found?;
        let receipt = receipt.map_or(ruby.qnil().as_value(), |receipt| ruby.str_from_slice(&receipt).as_value());
        Ok(Some(ruby.ary_new_from_values(&[value, ruby.integer_from_u64(age_ms).as_value(), receipt])))
    }

    /// Gives up the map until the next `get` has fetched it again. Call it when a write could not be sent.
    fn detach(&self) {
        self.0.detach();
    }
}

/// A binary string that `fill` has written, or `None` if that fails. Ruby's `NoMemoryError` is returned, since raising
/// it would jump past the release of the caller's lock.
fn new_string(length: usize, fill: impl FnOnce(&mut [u8]) -> Option<()>) -> Option<Result<Value, Error>> {
    // SAFETY: this thread runs Ruby, and a null pointer asks for a string of any bytes.
    let string = match protect(|| unsafe { rb_sys::rb_str_new(ptr::null(), length as _) }) {
        // SAFETY: it is a live object, which the stack keeps.
        Ok(string) => unsafe { Value::from_raw(string) },
        Err(error) => return Some(Err(error)),
    };
    // SAFETY: the new string owns `length` bytes that nothing else refers to, and they are zeroed before the borrow.
    let bytes = unsafe {
        let start = rb_sys::RSTRING_PTR(string.as_raw()).cast::<u8>().cast_mut();
        start.write_bytes(0, length);
        slice::from_raw_parts_mut(start, length)
    };
    fill(bytes).map(|()| Ok(string))
}

#[magnus::init(name = "map")]
fn init(ruby: &Ruby) -> Result<(), Error> {
    let class = ruby.define_module("Fenceline")?.define_class("Map", ruby.class_object())?;
    class.define_singleton_method("new", function!(Map::new, 1))?;
    class.define_method("get", method!(Map::get, 2))?;
    class.define_method("detach", method!(Map::detach, 0))
}
