//! Connections: TCP, TLS and authentication.

use std::{
    fs,
    path::Path,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, anyhow, ensure};
use fenceline_config::{NodeUrl, Secret, SharedTier, Topology};
use native_tls::{Certificate, Identity};
use prometheus::IntGauge;
use redis::{
    Arg, AsyncConnectionConfig, Cmd, ProtocolVersion, PushInfo, PushKind, RedisConnectionInfo, Value,
    aio::MultiplexedConnection,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    task::AbortHandle,
};
use tokio_native_tls::TlsConnector;

use crate::{
    Lane,
    reply_limit::{Metered, ReplyLimit, too_large},
};

/// Called with each push message, its kind first, and with `None` when the connection has ended.
pub type PushListener = Box<dyn Fn(Option<Vec<Value>>) + Send + Sync>;

/// Opens connections. It holds revealed secrets, so it has no `Debug`.
pub struct Dialer {
    tls: Option<TlsConnector>,
    data: RedisConnectionInfo,
    sentinel: RedisConnectionInfo,
    is_cluster: bool,
    pub reply_limit: OnceLock<Arc<ReplyLimit>>,
}

/// The task that does a connection's I/O. Dropping this closes the connection.
struct Driver {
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
    /// Bytes read since a caller last received its replies.
    pending_bytes: Arc<AtomicUsize>,
    max_pending_bytes: usize,
    /// The buffers grew for a large command or reply. They never shrink, so the connection is not reused.
    pub(crate) has_large_buffers: bool,
}

impl Connection {
    pub(crate) fn is_open(&self) -> bool {
        !self.driver.task.is_finished()
    }

    /// Sends the commands with no others between them. Redis's errors are returned as ordinary replies.
    pub(crate) async fn send(&mut self, commands: &[Cmd]) -> redis::RedisResult<Vec<Value>> {
        let mut pipeline = redis::pipe();
        commands.iter().for_each(|command| _ = pipeline.add_command(command.clone()));
        let replies = self.inner.send_packed_commands(&pipeline, 0, commands.len()).await;
        match replies {
            Err(_) if self.pending_bytes.load(Relaxed) > self.max_pending_bytes => Err(too_large().into()),
            replies => replies.inspect(|_| {
                let arguments = commands.iter().flat_map(Cmd::args_iter);
                let sent =
                    arguments.map(|argument| if let Arg::Simple(bytes) = argument { bytes.len() } else { 0 }).sum();
                self.has_large_buffers |= self.pending_bytes.swap(0, Relaxed).max(sent) > self.max_pending_bytes / 8;
            }),
        }
    }
}

impl Dialer {
    pub fn new(settings: &SharedTier) -> Result<Dialer> {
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
            reply_limit: OnceLock::new(),
        })
    }

    pub async fn dial(
        &self,
        url: &NodeUrl,
        lane: Lane,
        listener: Option<PushListener>,
        open: &IntGauge,
    ) -> Result<Connection> {
        let session = lane.session();
        let info = match lane {
            Lane::Sentinel => self.sentinel.clone(),
            _ if session.database == 0 => self.data.clone().set_db(url.database.into()),
            _ => self.data.clone().set_db(session.database.into()),
        };
        let info = if session.resp3 { info.set_protocol(ProtocolVersion::RESP3) } else { info };
        let stream = TcpStream::connect((url.host.as_str(), url.port)).await?;
        stream.set_nodelay(true)?;
        let mut connection = if url.tls {
            let tls = self.tls.as_ref().context("the first node with TLS needs a restart")?;
            handshake(&info, tls.connect(&url.host, stream).await?, self.reply_limit.get(), listener, open).await?
        } else {
            handshake(&info, stream, self.reply_limit.get(), listener, open).await?
        };
        // Only on this lane, so that a demoted primary redirects the other lanes' commands.
        if lane == Lane::Reads && self.is_cluster {
            connection.send(&[redis::cmd("READONLY")]).await?;
        }
        Ok(connection)
    }
}

async fn handshake(
    info: &RedisConnectionInfo,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    reply_limit: Option<&Arc<ReplyLimit>>,
    listener: Option<PushListener>,
    open: &IntGauge,
) -> Result<Connection> {
    let mut config = AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
    let pending_bytes = Arc::<AtomicUsize>::default();
    if let Some(listener) = listener {
        let pending_bytes = pending_bytes.clone();
        config = config.set_push_sender(move |PushInfo { kind, data }| {
            pending_bytes.store(0, Relaxed);
            let name = Value::BulkString(kind.to_string().into());
            listener((kind != PushKind::Disconnection).then(|| [name].into_iter().chain(data).collect()));
            Ok::<(), ()>(())
        });
    }
    let stream = Metered::new(stream, reply_limit.cloned(), pending_bytes.clone());
    let (inner, driver) = MultiplexedConnection::new_with_config(info, stream, config).await?;
    let max_pending_bytes = reply_limit.map_or(usize::MAX, |reply_limit| reply_limit.max_bytes);
    open.inc();
    Ok(Connection {
        inner,
        pending_bytes,
        max_pending_bytes,
        has_large_buffers: false,
        driver: Arc::new(Driver { task: tokio::spawn(driver).abort_handle(), open_connections: open.clone() }),
    })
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
