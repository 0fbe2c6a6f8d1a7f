//! The Python module `fenceline_map`. `fenceline_map.pyi` has its types.

use std::{path::PathBuf, time::Duration};

use pyo3::{prelude::*, types::PyBytes};
use reader::MapClient;

/// How long the sidecar may be silent before the map is fetched again.
const TIMEOUT: Duration = Duration::from_secs(5);

type Hit<'py> = (Bound<'py, PyBytes>, u64, Option<Bound<'py, PyBytes>>);

/// One sidecar's map, for all threads. It attaches in the background on first use, and again after a fork.
#[pyclass(frozen, module = "fenceline_map")]
struct Map(MapClient);

#[pymethods]
impl Map {
    #[new]
    fn new(socket_path: PathBuf) -> Map {
        Map(MapClient::new(socket_path, TIMEOUT))
    }

    /// Returns `(value, age_ms, receipt)`, or None if the socket must be asked. It never waits for the sidecar.
    #[pyo3(signature = (key, database = 0))]
    fn get<'py>(&self, py: Python<'py>, key: &[u8], database: i64) -> Option<Hit<'py>> {
        let found = self.0.look_up(key, database, |source| {
            let mut copied = None;
            let value = PyBytes::new_with(py, source.length, |bytes| {
                copied = source.copy_to(bytes);
                Ok(())
            });
            copied.and(value.ok())
        })?;
        Some((found.value, found.age_ms, found.receipt.map(|receipt| PyBytes::new(py, &receipt))))
    }

    /// Gives up the map until the next `get` has fetched it again. Call it when a write could not be sent.
    fn detach(&self) {
        self.0.detach();
    }
}

/// Reads from a Fenceline sidecar's shared memory.
#[pymodule]
fn fenceline_map(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Map>()
}
