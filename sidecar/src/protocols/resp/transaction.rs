//! MULTI and EXEC. A transaction runs here or in the shared tier, never in both.

use super::{
    Resp,
    command::{self, Arguments, Command, DONE, Error, Outcome, integer, is},
    encode::Out,
    forward::{Forward, Place},
};

/// What a queued argument costs beyond its bytes.
const QUEUED_OVERHEAD_BYTES: usize = 48;
const MIXED: &str = "ERR a transaction cannot have both `shared` keys and others; send them apart";

enum Queued {
    Here(&'static Command, Vec<Option<Vec<u8>>>),
    There(Forward),
}

#[derive(Default)]
pub struct Transaction {
    commands: Vec<Queued>,
    pub bytes: usize,
    failed: bool,
}

impl Transaction {
    pub fn fail(&mut self) {
        self.failed = true;
    }
}

impl Resp {
    pub(super) fn multi(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        if self.transaction.is_some() {
            return Err("ERR MULTI calls can not be nested".into());
        }
        self.transaction = Some(Transaction::default());
        out.ok();
        DONE
    }

    pub(super) fn discard(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        self.transaction.take().ok_or("ERR DISCARD without MULTI")?;
        self.unwatch(&[], out)
    }

    pub(super) fn queue(&mut self, whole: Arguments<'_>, place: Place, out: &mut Out<'_>) {
        let owned = || whole[1..].iter().map(|argument| argument.map(Vec::from)).collect();
        let queued = match place {
            // Its keys have been placed by then, in the database before.
            Place::Here
                if is(whole[0], "select")
                    && whole.len() == 2
                    && integer(whole[1]).is_ok_and(|own| own != i64::from(self.database)) =>
            {
                Err("ERR a transaction stays in one database; SELECT before MULTI".into())
            }
            Place::Tier(spec) if spec.subscribes() => Err("ERR Command not allowed inside a transaction".into()),
            Place::Here => command::find(whole).map(|command| Queued::Here(command, owned())),
            Place::Tier(spec) if spec.name == "watch" => return out.error("ERR WATCH inside MULTI is not allowed"),
            Place::Tier(spec) => self.prepare(spec, whole).map(Queued::There),
            Place::Both(_) => Err(MIXED.into()),
        };
        let transaction = self.transaction.get_or_insert_default();
        let bytes: usize =
            whole.iter().map(|argument| argument.unwrap_or_default().len() + QUEUED_OVERHEAD_BYTES).sum();
        let fits = transaction.bytes + bytes <= self.backend.max_request_bytes;
        match queued.and_then(|queued| {
            fits.then_some(queued).ok_or("ERR the transaction is larger than a sixteenth of `memory`; split it".into())
        }) {
            Ok(queued) => {
                transaction.bytes += bytes;
                transaction.commands.push(queued);
                out.simple("QUEUED");
            }
            Err(Error(text)) => {
                transaction.failed = true;
                out.error(&text);
            }
        }
    }

    /// No other client runs meanwhile, since all share one thread. Invalidations from the bus may.
    pub(super) fn exec(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let Transaction { commands, failed, .. } = self.transaction.take().ok_or("ERR EXEC without MULTI")?;
        let watch = self.watch.take();
        if failed {
            return Err("EXECABORT Transaction discarded because of previous errors.".into());
        }
        if watch.is_some() || commands.iter().any(|queued| matches!(queued, Queued::There(_))) {
            let forwards = commands.into_iter().map(|queued| match queued {
                Queued::There(forward) => Some(forward),
                Queued::Here(command, arguments) => {
                    let arguments: Vec<_> = arguments.iter().map(Option::as_deref).collect();
                    let goes =
                        matches!(command.name, "ping" | "echo") || self.lists_in_redis_alone(command.name, &arguments);
                    goes.then(|| Forward::keyless(command.name, &arguments))
                }
            });
            let forwards = forwards.collect::<Option<_>>().ok_or(MIXED)?;
            return self.exec_there(forwards, watch, out);
        }
        out.array(commands.len());
        self.in_exec = true;
        for queued in commands {
            let Queued::Here(command, arguments) = queued else { continue };
            match self.check_reply_size(out) {
                Err(Error(text)) if !command.writes => out.error(&text),
                _ => self.run(command, &arguments.iter().map(Option::as_deref).collect::<Vec<_>>(), out),
            }
        }
        self.in_exec = false;
        DONE
    }
}
