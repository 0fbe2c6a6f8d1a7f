//! Connections: TCP, TLS and authentication.

use std::{
    fs,
    path::Path,
    sync::{Arc, OnceLock},
};

use anyhow::{Context, Result, anyhow, ensure};
use fenceline_config::{NodeUrl, Secret, SharedTier, Topology};
use native_tls::{Certificate, Identity};
use prometheus::IntGauge;
use redis::{Arg, AsyncConnectionConfig, Cmd, ProtocolVersion, RedisConnectionInfo, Value, aio::MultiplexedConnection};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    task::AbortHandle,
};
use tokio_native_tls::TlsConnector;

use crate::{
    lane::Lane,
    reply_limit::{Meter, Metered, ReplyBudget, too_large},
};

/// A TCP stream, with TLS or without.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// Opens connections. It holds revealed secrets, so it has no `Debug`.
pub struct Dialer {
    tls: Option<TlsConnector>,
    data: RedisConnectionInfo,
    sentinel: RedisConnectionInfo,
    is_cluster: bool,
    open_connections: IntGauge,
    pub budget: OnceLock<Arc<ReplyBudget>>,
}

/// The task that does a connection's I/O. Dropping this closes the connection.
pub struct Driver {
    task: AbortHandle,
    open_connections: IntGauge,
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.task.abort();
        self.open_connections.dec();
    }
}

/// A pipelined connection, which closes with its last clone.
#[derive(Clone)]
pub struct Connection {
    inner: MultiplexedConnection,
    driver: Arc<Driver>,
    meter: Option<Arc<Meter>>,
    /// The buffers grew past what connections may keep, so this one is not reused.
    pub(crate) has_large_buffers: bool,
}

impl Connection {
    pub(crate) fn is_open(&self) -> bool {
        !self.driver.task.is_finished()
    }

    pub(crate) fn has_grown(&self) -> bool {
        self.meter.as_ref().is_some_and(|meter| meter.has_grown())
    }

    /// Sends the commands with no others between them. Redis's errors are returned as ordinary replies.
    pub(crate) async fn send(&mut self, commands: &[Cmd]) -> redis::RedisResult<Vec<Value>> {
        let mut pipeline = redis::pipe();
        commands.iter().for_each(|command| _ = pipeline.add_command(command.clone()));
        let replies = self.inner.send_packed_commands(&pipeline, 0, commands.len()).await;
        let Some(meter) = &self.meter else { return replies };
        if replies.is_err() && meter.is_over_limit() {
            return Err(too_large().into());
        }
        let arguments = commands.iter().flat_map(Cmd::args_iter);
        let sent = arguments.map(|argument| if let Arg::Simple(bytes) = argument { bytes.len() } else { 0 }).sum();
        self.has_large_buffers |= !meter.settle(sent);
        replies
    }
}

impl Dialer {
    pub fn new(settings: &SharedTier, open_connections: IntGauge) -> Result<Dialer> {
        let reveal = |secret: &Secret| secret.reveal().map_err(|why| anyhow!("the shared tier's credentials: {why}"));
        let login = |username: &Option<Secret>, password: &Option<Secret>| {
            let mut info = RedisConnectionInfo::default().set_skip_set_lib_name();
            if let Some(username) = username {
                info = info.set_username(reveal(username)?);
            }
            password.iter().try_fold(info, |info, password| anyhow::Ok(info.set_password(reveal(password)?)))
        };
        let (urls, sentinel_password) = match &settings.topology {
            Topology::Nodes(urls) | Topology::Cluster(urls) => (urls, &None),
            Topology::Sentinel { sentinels, password, .. } => (sentinels, password),
        };
        Ok(Dialer {
            // The system's certificates take megabytes, so they are read only if they are needed.
            tls: urls.iter().any(|url| url.tls).then(|| tls(settings)).transpose()?,
            data: login(&settings.username, &settings.password)?,
            sentinel: login(&None, sentinel_password)?,
            is_cluster: matches!(settings.topology, Topology::Cluster(_)),
            open_connections,
            budget: OnceLock::new(),
        })
    }

    pub async fn open_stream(&self, url: &NodeUrl) -> Result<Box<dyn Stream>> {
        let stream = TcpStream::connect((url.host.as_str(), url.port)).await?;
        stream.set_nodelay(true)?;
        if !url.tls {
            return Ok(Box::new(stream));
        }
        let tls = self.tls.as_ref().context("the first node with TLS needs a restart")?;
        Ok(Box::new(tls.connect(&url.host, stream).await?))
    }

    /// Starts a connection's task.
    pub fn drive(&self, task: impl Future<Output = ()> + Send + 'static) -> Driver {
        self.open_connections.inc();
        Driver { task: tokio::spawn(task).abort_handle(), open_connections: self.open_connections.clone() }
    }

    /// The command that logs in, and switches to RESP3.
    pub fn hello(&self) -> Cmd {
        let login = self.data.password().map(|password| ("AUTH", self.data.username().unwrap_or("default"), password));
        redis::cmd("HELLO").arg(3).arg(login).clone()
    }

    pub async fn dial(&self, url: &NodeUrl, lane: Lane) -> Result<Connection> {
        let session = lane.session();
        let info = match lane {
            Lane::Sentinel => self.sentinel.clone(),
            _ if session.database == 0 => self.data.clone().set_db(url.database.into()),
            _ => self.data.clone().set_db(session.database.into()),
        };
        let info = if session.resp3 { info.set_protocol(ProtocolVersion::RESP3) } else { info };
        let meter = self.budget.get().map(|budget| Arc::new(Meter::new(budget.clone())));
        let stream = Metered::new(self.open_stream(url).await?, meter.clone());
        let config = AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
        let (inner, task) = MultiplexedConnection::new_with_config(&info, stream, config).await?;
        let mut connection = Connection { inner, driver: Arc::new(self.drive(task)), meter, has_large_buffers: false };
        // Only on this lane, so that a demoted primary redirects the other lanes' commands.
        if lane == Lane::Reads && self.is_cluster {
            connection.send(&[redis::cmd("READONLY")]).await?;
        }
        Ok(connection)
    }
}

fn tls(settings: &SharedTier) -> Result<TlsConnector> {
    let read = |path: &Path| {
        fs::read(path).with_context(|| format!("cannot read {}, which [shared_tier] names", path.display()))
    };
    let mut builder = native_tls::TlsConnector::builder();
    if let Some(path) = &settings.ca_file {
        let authorities = Certificate::stack_from_pem(&read(path)?).unwrap_or_default();
        ensure!(!authorities.is_empty(), "{} holds no certificate; give `ca_file` one in PEM", path.display());
        builder.disable_built_in_roots(true);
        authorities.into_iter().for_each(|authority| _ = builder.add_root_certificate(authority));
    }
    if let Some((certificate, key)) = &settings.identity {
        let identity = Identity::from_pkcs8(&read(certificate)?, &read(key)?);
        builder.identity(identity.context("`cert_file` and `key_file` must be PEM, and the key PKCS #8")?);
    }
    Ok(builder.build()?.into())
}
