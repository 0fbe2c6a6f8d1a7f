//! FL.MAP and FL.SEEN, by which a client gets the map and tells of its reads from it.

use fenceline_map::VERSION;

use super::{
    Resp,
    command::{Arguments, DONE, Outcome, SYNTAX, parsed},
    encode::Out,
};

impl Resp {
    /// The map's file goes along with the reply.
    pub(super) fn fl_map(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        if parsed(arguments[0]) != Some(VERSION) {
            return Err(format!("ERR this sidecar's map has layout {VERSION}; read through FL.GET instead").into());
        } else if self.in_exec || self.attachment.is_some() {
            return Err("ERR a connection gets one map, and not in a transaction; open another".into());
        }
        let attachment = self.backend.maps.attach().map_err(|error| {
            format!("ERR cannot make the map ({error}); it needs Linux 5.1 or later. Read through FL.GET instead")
        })?;
        (self.handed, self.attachment) = (Some(attachment.file.clone()), Some(attachment));
        out.ok();
        DONE
    }

    /// Answers with the sidecar's clock, or with nil unless this connection's map is the current one.
    pub(super) fn fl_seen(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let &[Some(hits), Some(sample)] = arguments else { return Err(SYNTAX.into()) };
        let ((hits, []), (sample, [])) = (hits.as_chunks(), sample.as_chunks()) else { return Err(SYNTAX.into()) };
        let maps = &self.backend.maps;
        maps.note_reads(hits, sample, self.now);
        let is_current = self.attachment.as_ref().is_some_and(|attachment| maps.is_current(attachment));
        out.optional(is_current.then_some(self.now.0.cast_signed()), Out::integer);
        DONE
    }
}
