//! Commands on the connection itself.

use super::tracking::{client_caching, client_tracking, client_tracking_info};
use crate::protocols::resp::{
    context::Context,
    forward::ping_subscriptions,
    wire::{Argument, Arguments, CommandResult, Encoder, ErrorReply, SYNTAX, lower, parsed, wrong_arity},
};

/// The version that the sidecar reports. Clients enable features by it, and redis-py's client-side caching needs 7.4.
pub const REDIS_VERSION: &str = "7.4.0";

/// Checks a client's name. An empty one clears the name.
fn client_name(argument: Argument<'_>) -> Result<Option<String>, ErrorReply> {
    let name = argument.filter(|name| name.len() <= 256 && name.iter().all(u8::is_ascii_graphic));
    let name = name.ok_or("ERR Client names cannot contain spaces, newlines or special characters.")?;
    Ok((!name.is_empty()).then(|| String::from_utf8_lossy(name).into_owned()))
}

/// PING and ECHO.
pub fn ping(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    match arguments {
        _ if context.session.is_subscribed_in_resp2() => return ping_subscriptions(context, arguments, out),
        [] => out.simple("PONG"),
        [message] => out.bulk(message.ok_or("ERR the message is too large")?),
        _ => return Err(wrong_arity("ping")),
    }
    Ok(())
}

pub fn hello(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let mut words = arguments.iter().copied();
    let resp3 = match words.next() {
        None => context.session.resp3,
        Some(version) => {
            match parsed::<i64>(version).ok_or("ERR Protocol version is not an integer or out of range")? {
                2 if context.session.tracker.is_some() => {
                    return Err("ERR tracking needs RESP3; turn it off first".into());
                }
                version @ (2 | 3) => version == 3,
                _ => return Err("NOPROTO unsupported protocol version".into()),
            }
        }
    };
    while let Some(word) = words.next().map(lower) {
        match word.as_str() {
            "auth" => _ = words.nth(1).ok_or(SYNTAX)?,
            "setname" => context.session.name = client_name(words.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX.into()),
        }
    }
    (context.session.resp3, out.resp3) = (resp3, resp3);
    out.map(7);
    out.field("server").bulk("redis");
    out.field("version").bulk(REDIS_VERSION);
    out.field("proto").integer(2 + i64::from(resp3));
    out.field("id").integer(context.session.id as i64);
    out.field("mode").bulk("standalone");
    out.field("role").bulk("master");
    out.field("modules").array(0);
    Ok(())
}

/// Accepts any password. Whoever can open the socket is let in, so an application may keep its old password.
pub fn auth(_: &mut Context<'_>, _: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    out.ok();
    Ok(())
}

pub fn quit(context: &mut Context<'_>, _: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    context.session.closing = true;
    out.ok();
    Ok(())
}

/// Only `shared` keys can be watched, so this just closes that connection to Redis, if there is one.
pub fn unwatch(context: &mut Context<'_>, _: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    context.session.watch = None;
    out.ok();
    Ok(())
}

pub fn client(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    match (lower(arguments[0]).as_str(), &arguments[1..]) {
        ("caching", rest) => return client_caching(context.session, rest, out),
        ("tracking", rest) => return client_tracking(context, rest, out),
        ("trackinginfo", []) => client_tracking_info(context.session.tracker.as_ref(), out),
        ("getredir", []) => out.integer(if context.session.tracker.is_some() { 0 } else { -1 }),
        ("id", []) => out.integer(context.session.id as i64),
        ("getname", []) => out.optional(context.session.name.as_ref(), Encoder::bulk),
        ("setname", &[name]) => {
            context.session.name = client_name(name)?;
            out.ok();
        }
        ("info" | "list", _) => {
            let (name, flags) = (
                context.session.name.as_deref().unwrap_or_default(),
                if context.session.tracker.is_some() { "Ut" } else { "U" },
            );
            out.bulk(format!(
                "id={} addr=resp.sock:0 name={name} flags={flags} db={} resp={}\n",
                context.session.id,
                context.session.database,
                2 + u8::from(context.session.resp3)
            ));
        }
        ("setinfo", [_, _]) | ("no-evict" | "no-touch", [_]) => out.ok(),
        (other, _) => {
            let known = "CACHING, GETNAME, GETREDIR, ID, INFO, SETINFO, SETNAME, TRACKING or TRACKINGINFO";
            return Err(format!("ERR unknown subcommand '{other}' or wrong arguments. Try CLIENT {known}").into());
        }
    }
    Ok(())
}
