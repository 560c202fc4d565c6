//! Reads a connection URL. No error quotes any of it: in a malformed URL, any part may be a piece
//! of the password.

use std::collections::HashMap;
use std::time::Duration;
use std::{env, fmt};

use cairnkv_engine::{Error, Result};
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::ChannelBinding;

/// Each parameter, and the environment variable that stands in for it.
const PARAMETERS: [(&str, &str); 13] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("dbname", "PGDATABASE"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("application_name", "PGAPPNAME"),
    ("options", "PGOPTIONS"),
];

pub struct Address {
    /// A name, an IP address, or the directory of a Unix socket.
    pub host: String,
    pub port: u16,
    pub connect_timeout: Option<Duration>,
    user: String,
    parameters: HashMap<String, String>,
}

pub fn invalid(problem: &str) -> Error {
    Error::InvalidOption(format!(
        "the PostgreSQL URL {problem}; write postgres://user:password@host:port/database, \
         and percent-encode any of @ / ? & % in the password"
    ))
}

fn decode(text: &str) -> Result<String> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if text.split('%').skip(1).all(is_escape) && !decoded.contains('\0') => {
            Ok(decoded.into())
        }
        _ => Err(invalid("has a bad percent escape or a zero byte")),
    }
}

fn split(text: &str, at: char) -> (&str, &str) {
    text.split_once(at).unwrap_or((text, ""))
}

fn parameters_of(url: &str) -> Result<HashMap<String, String>> {
    let rest = url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://"));
    let (rest, query) = split(rest.ok_or_else(|| invalid("does not start with postgres://"))?, '?');
    let (authority, database) = split(rest, '/');
    if database.contains('@') {
        return Err(invalid("has an @ after the host"));
    }
    let (login, server) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = split(login, ':');
    let (host, port) = match server.strip_prefix('[').map(|rest| rest.split_once(']')) {
        Some(Some((host, port))) => (host, port.strip_prefix(':').unwrap_or(port)),
        Some(None) => return Err(invalid("has a [ without a ]")),
        None => split(server, ':'),
    };
    let parts =
        [("user", user), ("password", password), ("host", host), ("port", port), ("dbname", database)];
    let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| split(pair, '='));
    let mut parameters = HashMap::new();
    for (name, value) in parts.into_iter().chain(pairs) {
        let (name, value) =
            if (name, value) == ("ssl", "true") { ("sslmode", "require") } else { (name, value) };
        if !PARAMETERS.iter().any(|(known, _)| *known == name) {
            let known = PARAMETERS.map(|(name, _)| name).join(", ");
            return Err(invalid(&format!("has a parameter that is none of {known}")));
        }
        if !value.is_empty() {
            parameters.insert(name.to_owned(), decode(value)?);
        }
    }
    Ok(parameters)
}

impl Address {
    pub fn parse(url: &str) -> Result<Self> {
        let mut parameters = parameters_of(url)?;
        for (name, variable) in PARAMETERS {
            if let Some(value) = env::var(variable).ok().filter(|value| !value.is_empty()) {
                parameters.entry(name.into()).or_insert(value);
            }
        }
        let host = parameters.remove("host").unwrap_or_else(|| "localhost".into());
        let port = parameters.remove("port").unwrap_or_else(|| "5432".into());
        if host.contains(',') || port.contains(',') {
            return Err(invalid("names several hosts, and only one is supported"));
        }
        let port = port.parse().ok().filter(|port| *port > 0);
        let port = port.ok_or_else(|| invalid("has a port that is not a number from 1 to 65535"))?;
        let seconds = parameters.remove("connect_timeout").map_or(Ok(0), |seconds| seconds.parse::<u32>());
        let seconds = seconds.map_err(|_| invalid("has a connect_timeout that is not whole seconds"))?;
        let connect_timeout = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
        let user =
            parameters.remove("user").or_else(|| env::var("USER").or_else(|_| env::var("USERNAME")).ok());
        let user = user.ok_or_else(|| invalid("names no user"))?;
        Ok(Self { host, port, connect_timeout, user, parameters })
    }

    pub fn get(&self, parameter: &str) -> Option<&str> {
        self.parameters.get(parameter).map(String::as_str)
    }

    pub fn is_unix_socket(&self) -> bool {
        cfg!(unix) && self.host.starts_with('/')
    }

    fn database(&self) -> &str {
        self.get("dbname").unwrap_or(&self.user)
    }

    /// What to tell the server once a socket is open.
    pub fn login(&self) -> Result<Config> {
        let mut config = Config::new();
        config.user(&self.user).dbname(self.database());
        config.application_name(self.get("application_name").unwrap_or("cairnkv"));
        config.channel_binding(match self.get("channel_binding") {
            Some("disable") => ChannelBinding::Disable,
            Some("prefer") | None => ChannelBinding::Prefer,
            Some("require") => ChannelBinding::Require,
            Some(_) => return Err(invalid("has a channel_binding that is none of disable, prefer, require")),
        });
        if let Some(password) = self.get("password") {
            config.password(password);
        }
        if let Some(options) = self.get("options") {
            config.options(options);
        }
        Ok(config)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { user, host, port, .. } = self;
        let host = if host.contains(':') { &format!("[{host}]") } else { host };
        write!(formatter, "postgres://{user}@{host}:{port}/{}", self.database())?;
        // These may set the search path, and so choose another table of the same name.
        self.get("options").map_or(Ok(()), |options| write!(formatter, "?options={options}"))
    }
}
