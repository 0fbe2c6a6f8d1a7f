//! Commands on the connection itself.

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, SYNTAX, lower, parsed, wrong_arity},
    encode::Out,
    parse::Argument,
};

/// Clients switch features on by this. Client-side caching in redis-py wants 7.4.
pub const REDIS_VERSION: &str = "7.4.0";

fn client_name(argument: Argument<'_>) -> Result<Option<String>, Error> {
    let name = argument.filter(|name| name.len() <= 256 && name.iter().all(u8::is_ascii_graphic));
    let name = name.ok_or("ERR Client names cannot contain spaces, newlines or special characters.")?;
    Ok((!name.is_empty()).then(|| String::from_utf8_lossy(name).into_owned()))
}

impl Resp {
    /// And ECHO.
    pub(super) fn ping(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        match arguments {
            _ if self.is_listening() && !self.resp3 => return self.ping_subscriptions(arguments, out),
            [] => out.simple("PONG"),
            [message] => out.bulk(message.ok_or("ERR the message is too large")?),
            _ => return Err(wrong_arity("ping")),
        }
        DONE
    }

    pub(super) fn hello(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let mut words = arguments.iter().copied();
        let resp3 = match words.next().map(parsed::<i64>) {
            None => self.resp3,
            Some(Some(2)) if self.tracker.is_some() => return Err("ERR tracking needs RESP3; turn it off first".into()),
            Some(Some(version @ (2 | 3))) => version == 3,
            Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
            Some(None) => return Err("ERR Protocol version is not an integer or out of range".into()),
        };
        while let Some(word) = words.next().map(lower) {
            match word.as_str() {
                "auth" => _ = words.nth(1).ok_or(SYNTAX)?,
                "setname" => self.name = client_name(words.next().ok_or(SYNTAX)?)?,
                _ => return Err(SYNTAX.into()),
            }
        }
        (self.resp3, out.resp3) = (resp3, resp3);
        out.map(7);
        out.field("server").bulk("redis");
        out.field("version").bulk(REDIS_VERSION);
        out.field("proto").integer(2 + i64::from(resp3));
        out.field("id").integer(self.id as i64);
        out.field("mode").bulk("standalone");
        out.field("role").bulk("master");
        out.field("modules").array(0);
        DONE
    }

    /// Whoever can open the socket is let in, so an application may keep its old password.
    pub(super) fn auth(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        out.ok();
        DONE
    }

    pub(super) fn quit(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        self.closing = true;
        out.ok();
        DONE
    }

    pub(super) fn client(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        match (lower(arguments[0]).as_str(), &arguments[1..]) {
            ("caching", rest) => return self.client_caching(rest, out),
            ("tracking", rest) => return self.client_tracking(rest, out),
            ("trackinginfo", []) => self.client_tracking_info(out),
            ("getredir", []) => out.integer(if self.tracker.is_some() { 0 } else { -1 }),
            ("id", []) => out.integer(self.id as i64),
            ("getname", []) => out.optional(self.name.as_ref(), Out::bulk),
            ("setname", &[name]) => {
                self.name = client_name(name)?;
                out.ok();
            }
            ("info" | "list", _) => {
                let (name, flags) =
                    (self.name.as_deref().unwrap_or_default(), if self.tracker.is_some() { "Ut" } else { "U" });
                out.bulk(format!(
                    "id={} addr=resp.sock:0 name={name} flags={flags} db={} resp={}\n",
                    self.id,
                    self.database,
                    2 + u8::from(self.resp3)
                ));
            }
            ("setinfo", [_, _]) | ("no-evict" | "no-touch", [_]) => out.ok(),
            (other, _) => {
                let known = "CACHING, GETNAME, GETREDIR, ID, INFO, SETINFO, SETNAME, TRACKING or TRACKINGINFO";
                return Err(format!("ERR unknown subcommand '{other}' or wrong arguments. Try CLIENT {known}").into());
            }
        }
        DONE
    }
}
