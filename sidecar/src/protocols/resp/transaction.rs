//! MULTI, EXEC and DISCARD. A transaction runs in this pod or in Redis, never in both.

use super::{
    commands::{self, Action, Command, Control},
    context::Context,
    forward::{self, Place, Prepared},
    wire::{Arguments, CommandResult, Encoder, ErrorReply, integer, is},
};

/// What a queued argument costs beyond its bytes.
const QUEUED_OVERHEAD_BYTES: usize = 48;
const MIXED: &str = "ERR a transaction cannot have both `shared` keys and others; send them apart";

enum Queued {
    Local(&'static Command, Vec<Option<Vec<u8>>>),
    Shared(Prepared),
}

/// The commands that a connection has queued since MULTI.
#[derive(Default)]
pub struct Transaction {
    commands: Vec<Queued>,
    bytes: usize,
    failed: bool,
}

impl Transaction {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes EXEC abort.
    pub fn fail(&mut self) {
        self.failed = true;
    }

    /// Queues a command and answers QUEUED, or answers an error.
    pub fn queue(&mut self, context: &Context<'_>, words: Arguments<'_>, place: Place, out: &mut Encoder<'_>) {
        let queued = match place {
            // The other commands' keys are placed as they are queued, in the database selected before MULTI.
            Place::Local if selects_other_database(context, words) => {
                Err("ERR a transaction stays in one database; SELECT before MULTI".into())
            }
            Place::Local => commands::find(words)
                .map(|command| Queued::Local(command, words[1..].iter().map(|word| word.map(Vec::from)).collect())),
            Place::Shared(spec) if spec.subscribes() => Err("ERR Command not allowed inside a transaction".into()),
            // As in Redis, this error does not abort the transaction.
            Place::Shared(spec) if spec.name == "watch" => return out.error("ERR WATCH inside MULTI is not allowed"),
            Place::Shared(spec) => forward::prepare(context, spec, words).map(Queued::Shared),
            Place::Mixed(_) => Err(MIXED.into()),
        };
        let bytes: usize = words.iter().map(|word| word.unwrap_or_default().len() + QUEUED_OVERHEAD_BYTES).sum();
        let error: ErrorReply = match queued {
            Ok(queued) if self.bytes + bytes <= context.backend.max_request_bytes => {
                self.bytes += bytes;
                self.commands.push(queued);
                return out.simple("QUEUED");
            }
            Ok(_) => "ERR the transaction is larger than a sixteenth of `memory`; split it".into(),
            Err(error) => error,
        };
        self.fail();
        out.error(&error);
    }

    /// No other client runs meanwhile, since all share one thread. Invalidations from the bus may be applied.
    fn exec(self, context: &mut Context<'_>, out: &mut Encoder<'_>) -> CommandResult {
        let watch = context.session.watch.take();
        if self.failed {
            return Err("EXECABORT Transaction discarded because of previous errors.".into());
        }
        if watch.is_some() || self.commands.iter().any(|queued| matches!(queued, Queued::Shared(_))) {
            let prepared = self.commands.into_iter().map(|queued| for_redis(context, queued));
            return forward::exec(context, prepared.collect::<Option<_>>().ok_or(MIXED)?, watch, out);
        }
        out.array(self.commands.len());
        context.in_exec = true;
        for queued in self.commands {
            let Queued::Local(command @ &Command { action: Action::Run(handler), .. }, arguments) = queued else {
                continue;
            };
            match commands::check_reply_size(context, out) {
                Err(error) if !command.writes => out.error(&error),
                _ => {
                    context.now = context.backend.clock.now();
                    commands::run(context, command, &borrowed(&arguments), out, handler);
                }
            }
        }
        Ok(())
    }
}

/// Runs MULTI, EXEC or DISCARD on the connection's `transaction`.
pub fn control(
    transaction: &mut Option<Transaction>,
    control: Control,
    context: &mut Context<'_>,
    out: &mut Encoder<'_>,
) -> CommandResult {
    match control {
        Control::Exec => return transaction.take().ok_or("ERR EXEC without MULTI")?.exec(context, out),
        Control::Multi if transaction.is_some() => return Err("ERR MULTI calls can not be nested".into()),
        Control::Multi => *transaction = Some(Transaction::default()),
        Control::Discard => {
            transaction.take().ok_or("ERR DISCARD without MULTI")?;
            context.session.watch = None;
        }
    }
    out.ok();
    Ok(())
}

fn selects_other_database(context: &Context<'_>, words: Arguments<'_>) -> bool {
    let &[name, number] = words else { return false };
    is(name, "select") && integer(number).is_ok_and(|number| number != i64::from(context.session.database))
}

/// The command as part of a transaction in Redis, or `None` if it needs this pod.
fn for_redis(context: &Context<'_>, queued: Queued) -> Option<Prepared> {
    match queued {
        Queued::Shared(prepared) => Some(prepared),
        Queued::Local(Command { name, .. }, arguments) => {
            let arguments = borrowed(&arguments);
            let can_go = matches!(*name, "ping" | "echo") || commands::lists_only_shared(context, name, &arguments);
            can_go.then(|| Prepared::keyless(name, &arguments))
        }
    }
}

fn borrowed(arguments: &[Option<Vec<u8>>]) -> Vec<Option<&[u8]>> {
    arguments.iter().map(Option::as_deref).collect()
}
