//! HTTP services that the invalidator reads from: Kafka Connect and the schema registry.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::json;

use crate::{
    reader::{Table, closed_object},
    scalar,
    secret::Secret,
};

/// The address of an HTTP service, and how to log in to it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Endpoint {
    /// Has no trailing slash.
    pub url: String,
    pub auth: Option<Auth>,
}

/// HTTP credentials.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Auth {
    Basic { user: Secret, password: Secret },
    Bearer { token: Secret },
}

impl Auth {
    /// The value of the `Authorization` header.
    pub fn reveal(&self) -> Result<String, String> {
        Ok(match self {
            Auth::Basic { user, password } => {
                format!("Basic {}", STANDARD.encode(format!("{}:{}", user.reveal()?, password.reveal()?)))
            }
            Auth::Bearer { token } => format!("Bearer {}", token.reveal()?),
        })
    }
}

pub(crate) fn read(
    table: &mut Table<'_>,
    url_key: &'static str,
    auth_key: &'static str,
    example: &str,
) -> Option<Endpoint> {
    let expected = format!("a URL such as \"{example}\", with any credentials in `{auth_key}`");
    let url = table.get(url_key, scalar::string(expected, parse_url));
    let auth = read_auth(table, auth_key);
    Some(Endpoint { url: url?, auth })
}

fn parse_url(text: &str) -> Result<String, String> {
    let rest = text.strip_prefix("http://").or_else(|| text.strip_prefix("https://"));
    match rest.ok_or("it does not begin with http:// or https://")? {
        rest if rest.contains('@') => Err("it holds credentials, which would reach the logs".to_owned()),
        rest if rest.is_empty() || rest.contains([' ', ',']) => Err("it must name one host, with no space".to_owned()),
        _ => Ok(text.trim_end_matches('/').to_owned()),
    }
}

pub(crate) fn read_auth(table: &mut Table<'_>, key: &'static str) -> Option<Auth> {
    let schema =
        closed_object(json!({"user": Secret::schema(), "password": Secret::schema(), "token": Secret::schema()}));
    let value = table.value(key, schema)?.get_ref();
    let secret = |name: &str| Secret::from_toml(value.get(name)?.get_ref());
    match (value.as_table().map(|entries| entries.len()), secret("user"), secret("password"), secret("token")) {
        (Some(2), Some(user), Some(password), _) => Some(Auth::Basic { user, password }),
        (Some(1), _, _, Some(token)) => Some(Auth::Bearer { token }),
        _ => {
            let cure = "write { user = \"name\", password = { file = \"/path\" } } or { token = { env = \"NAME\" } }";
            table.fault(key, "is not valid", cure);
            None
        }
    }
}
