//! An object or a pack index that has been found. Its files stay open, so a repack cannot take it away.

use std::{
    fs::File,
    io::{self, Read, Write},
    sync::Arc,
};

use flate2::read::ZlibDecoder;
use gix_hash::ObjectId;
use gix_pack::{Bundle, cache::Never, data::decode::header::ResolvedBase};

use super::{
    delta,
    file::{ReadAt, corrupt},
    name::has_hash,
};

enum Location {
    Packed { id: ObjectId, bundle: Arc<Bundle>, offset: u64, header: Vec<u8> },
    Loose { id: ObjectId, file: File },
    Index(File),
}

pub struct Object {
    location: Location,
    length: u64,
}

/// Hashes what passes through, and lets no more pass than was announced.
struct HashingWriter<'a> {
    out: &'a mut dyn Write,
    hasher: gix_hash::Hasher,
    left: u64,
}

impl Write for HashingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.left = self.left.checked_sub(bytes.len() as u64).ok_or_else(corrupt)?;
        self.hasher.update(bytes);
        self.out.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Object {
    pub fn packed(id: ObjectId, bundle: Arc<Bundle>, offset: u64) -> io::Result<Object> {
        let Bundle { pack, index } = &*bundle;
        let base = |id: &gix_hash::oid| {
            index
                .lookup(id)
                .map(|position| pack.entry(index.pack_offset_at_index(position)).map(ResolvedBase::InPack))
                .transpose()
        };
        let found = pack.entry(offset).and_then(|entry| pack.decode_header(entry, &mut Default::default(), &base));
        let found = found.map_err(|_| corrupt())?;
        let header = gix_object::encode::loose_header(found.kind, found.object_size).to_vec();
        let length = found.object_size.saturating_add(header.len() as u64);
        Ok(Object { length, location: Location::Packed { id, bundle, offset, header } })
    }

    pub fn loose(id: ObjectId, file: File) -> io::Result<Object> {
        let mut start = Vec::new();
        ZlibDecoder::new(ReadAt(&file, 0)).take(32).read_to_end(&mut start).map_err(|_| corrupt())?;
        let (_, size, header) = gix_object::decode::loose_header(&start).map_err(|_| corrupt())?;
        Ok(Object { length: size.saturating_add(header as u64), location: Location::Loose { id, file } })
    }

    pub fn index(file: File) -> io::Result<Object> {
        Ok(Object { length: file.metadata()?.len(), location: Location::Index(file) })
    }

    /// The length of the whole value, including an object's header.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// How many copies of the value `to_vec` holds at once. A delta needs its base and its result too.
    pub fn copies(&self) -> usize {
        if matches!(self.location, Location::Packed { .. }) { 3 } else { 1 }
    }

    pub fn to_vec(&self) -> io::Result<Vec<u8>> {
        // This fails if a base is too large for memory. The streaming path below still works then.
        if let Location::Packed { id, bundle, header, .. } = &self.location
            && let Ok(Some((object, _))) = bundle.find(id, &mut Vec::new(), &mut Default::default(), &mut Never)
        {
            return Some([header, object.data].concat()).filter(|value| has_hash(value, *id)).ok_or_else(corrupt);
        }
        let mut value = Vec::with_capacity(self.length as usize);
        self.write_to(&mut value).map(|()| value)
    }

    /// Streams the value in a fixed amount of memory. Succeeds only if the length and the hash were right.
    pub fn write_to(&self, out: &mut dyn Write) -> io::Result<()> {
        let checked = |id: ObjectId, out: &mut dyn Write, write: &dyn Fn(&mut dyn Write) -> io::Result<()>| {
            let mut checked = HashingWriter { out, hasher: gix_hash::hasher(id.kind()), left: self.length };
            write(&mut checked)?;
            Ok(checked.left == 0 && checked.hasher.try_finalize().is_ok_and(|hash| hash == id))
        };
        let is_right: io::Result<bool> = match &self.location {
            Location::Packed { id, bundle, offset, header } => {
                checked(*id, out, &|out| out.write_all(header).and_then(|()| delta::unpack(bundle, *offset, out)))
            }
            Location::Loose { id, file } => {
                checked(*id, out, &|out| io::copy(&mut ZlibDecoder::new(ReadAt(file, 0)), out).map(drop))
            }
            Location::Index(file) => {
                io::copy(&mut ReadAt(file, 0).take(self.length), out).map(|sent| sent == self.length)
            }
        };
        is_right?.then_some(()).ok_or_else(corrupt)
    }
}
