//! Connections. A pooler may be in between, so settings are local to a transaction and no statement outlives one.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use backon::Retryable;
use datakit_connector::{Cause, Diagnosed, Environment};
use serde::de::DeserializeOwned;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpStream, UnixStream},
    task::{AbortHandle, JoinSet},
};
use tokio_postgres::{
    Client, Config, SimpleQueryMessage,
    config::{ChannelBinding, SslMode, SslNegotiation},
    error::SqlState,
};
use tokio_util::either::Either;

use crate::{
    conninfo::ConnectionInfo,
    liveness::{Liveness, Probe, Session},
    passfile::Passfile,
    replication_connection::ReplicationConnection,
    server_error::{Lost, code, explain},
    sql::literal,
    tls::{self, Stream, Tls},
    traffic::{AlreadyEncrypted, DriverStream, Traffic},
};

const CONNECT_SECONDS: u64 = 15;
/// As long as PgBouncer lets a statement wait for a connection of its pool.
const FIRST_ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
/// A connection that has just been closed still counts against a limit for a moment.
const PAUSES_WHEN_FULL: [u64; 4] = [100, 500, 2000, 5000];

/// Text forms must not depend on the server's settings, and a long copy is not a runaway query. The keepalives take
/// over from the idle timeout, to end the transaction of a client that has vanished.
const SETTINGS: [(u32, &str); 14] = [
    (0, "DateStyle = 'ISO, YMD'"),
    (0, "IntervalStyle = postgres"),
    (0, "TimeZone = 'UTC'"),
    (0, "extra_float_digits = 3"),
    (0, "bytea_output = hex"),
    (0, "xmloption = content"),
    (0, "array_nulls = on"),
    (0, "statement_timeout = 0"),
    (0, "idle_in_transaction_session_timeout = 0"),
    (0, "tcp_keepalives_idle = 60"),
    (0, "tcp_keepalives_interval = 15"),
    (0, "synchronize_seqscans = off"),
    (11, "jit = off"),
    (17, "transaction_timeout = 0"),
];

#[derive(Clone)]
pub struct Server {
    info: ConnectionInfo,
    config: Config,
    passfile: Passfile,
    tls: Tls,
    /// Rows that a policy hides are left out, and are no error.
    pub accepts_row_security: bool,
    /// Of the Store, in a pod that replicates from it.
    pub store_uid: Option<String>,
}

impl Server {
    pub fn new(info: ConnectionInfo, accepts_row_security: bool, environment: &Environment) -> Result<Server> {
        let mut config = Config::new();
        let user = info.get("user").or(environment.get("USER").map(String::as_str));
        config.user(user.context("no user is named; set the Store's spec.secrets.username")?);
        config.application_name(info.get("application_name").unwrap_or("datakit"));
        info.get("password").map(|it| config.password(it));
        info.get("dbname").map(|it| config.dbname(it));
        info.get("options").map(|it| config.options(it));
        config.channel_binding(match info.get("channel_binding") {
            None | Some("prefer") => ChannelBinding::Prefer,
            Some("disable") => ChannelBinding::Disable,
            Some("require") => ChannelBinding::Require,
            Some(_) => bail!("channel_binding must be disable, prefer or require"),
        });
        let store_uid = environment.get("DK_STORE_UID").cloned();
        Ok(Server {
            tls: Tls::new(&info, environment)?,
            info,
            config,
            passfile: Passfile::load(environment),
            accepts_row_security,
            store_uid,
        })
    }

    /// Waits a little if the server has no connection to spare.
    pub async fn connect(&self) -> Result<Connection> {
        let pauses = PAUSES_WHEN_FULL.map(Duration::from_millis).into_iter();
        (|| self.connect_once()).retry(pauses).when(|error| code(error) == Some(&SqlState::TOO_MANY_CONNECTIONS)).await
    }

    pub async fn connect_once(&self) -> Result<Connection> {
        self.open().await.map(|(connection, _)| connection)
    }

    /// A connection, and one in replication mode to the same server, whose session has the same settings.
    pub async fn connect_for_replication(&self) -> Result<(Connection, ReplicationConnection)> {
        let (connection, (host, port)) = self.open().await?;
        let config = self.config_for(&host, port);
        let start = |stream| ReplicationConnection::start(stream, &config);
        let replication = tokio::time::timeout(Duration::from_secs(CONNECT_SECONDS), self.dial(&host, port, start));
        let mut replication = replication.await.unwrap_or_else(|_| Err(anyhow!("no answer in {CONNECT_SECONDS} s"))).context(
            "cannot open a replication connection; the user needs REPLICATION (rds_replication on RDS), and no pooler \
             may be in between",
        )?;
        replication.liveness().start(self.probe(&host, port));
        let settings = SETTINGS.iter().filter(|(since, _)| connection.version >= *since);
        let settings = String::from_iter(settings.map(|(_, setting)| format!("SET {setting};")));
        let row = replication.query(&(settings + &introduction(connection.version))).await?;
        if let Some(session) = row.into_iter().next().flatten().as_deref().and_then(Session::parse) {
            replication.liveness().identify(session);
        }
        Ok((connection, replication))
    }

    /// As [`find`](Self::find), and the connection notices if the server goes silent.
    async fn open(&self) -> Result<(Connection, (String, u16))> {
        let (connection, (host, port)) = self.find().await?;
        connection.liveness.start(self.probe(&host, port));
        let process = connection.traffic.seen().process;
        if let Some(process) = process {
            // Behind a pooler it gives no row, and sets nothing.
            let query = format!("{} WHERE pg_backend_pid() = {process}", introduction(connection.version));
            let answer = tokio::time::timeout(FIRST_ANSWER_TIMEOUT, connection.value(&query)).await;
            let answer = answer.with_context(|| format!("PostgreSQL at {host}:{port} answers no statement"))?;
            // A server that lacks one of the functions can still be read.
            let answer = answer.or_else(|error| if code(&error).is_some() { Ok(None) } else { Err(error) })?;
            if let Some(session) = answer.as_deref().and_then(Session::parse) {
                connection.liveness.identify(session);
            }
        }
        Ok((connection, (host, port)))
    }

    fn probe(&self, host: &str, port: u16) -> Probe {
        let server = Arc::new(self.clone());
        let host = host.to_string();
        Box::new(move |query| Box::pin(server.clone().ask(host.clone(), port, query)))
    }

    async fn ask(self: Arc<Self>, host: String, port: u16, query: Option<String>) -> Option<String> {
        let connection = self.dial(&host, port, |stream| self.log_in(stream, &host, port)).await.ok()?;
        let value = match query {
            Some(query) => connection.value(&query).await.ok().flatten(),
            None => None,
        };
        connection.close().await;
        value
    }

    /// A connection to the first host that suits, and its address.
    async fn find(&self) -> Result<(Connection, (String, u16))> {
        let seconds = self.info.get("connect_timeout").map_or(Ok(CONNECT_SECONDS), str::parse);
        let seconds = seconds.context("connect_timeout must be a number of seconds")?;
        let timeout = if seconds == 0 { Duration::MAX } else { Duration::from_secs(seconds) };
        let wanted = self.info.get("target_session_attrs").unwrap_or("any");
        let rounds = if wanted == "prefer-standby" { vec!["standby", "any"] } else { vec![wanted] };
        let addresses = self.info.addresses()?;
        let mut failure = anyhow!("no host is named");
        let candidates: Vec<_> = rounds.iter().flat_map(|it| addresses.iter().map(|address| (*it, address))).collect();
        for (wanted, (host, port)) in candidates {
            let attempt = async {
                self.dial(host, *port, |stream| self.log_in(stream, host, *port)).await?.if_it_is(wanted).await
            };
            match tokio::time::timeout(timeout, attempt)
                .await
                .unwrap_or_else(|_| Err(Cause::Address.with(format!("no answer in {seconds} s")).into()))
            {
                Ok(connection) => return Ok((connection, (host.to_string(), *port))),
                Err(error) => failure = error,
            }
            let cause = self.diagnose(&failure);
            let fix = match cause {
                Some(Cause::Login | Cause::Admission) => "check the Store's username, password and sslmode",
                Some(Cause::Database) => "check the Store's database",
                _ if code(&failure) == Some(&SqlState::TOO_MANY_CONNECTIONS) => "free a connection, or raise the limit",
                _ => "check the Store's host, port, sslmode and password",
            };
            let exposed = self
                .passfile
                .exposed
                .as_ref()
                .filter(|_| cause == Some(Cause::Login) && self.info.get("password").is_none());
            let fix = exposed
                .map_or(fix.into(), |path| format!("{path} is not read while others may read it; chmod it to 600"));
            let message = format!("cannot connect to PostgreSQL at {host}:{port} ({fix})");
            failure = failure.context(Diagnosed { cause, message });
        }
        Err(failure)
    }

    /// A password that is given comes before the file's.
    fn config_for(&self, host: &str, port: u16) -> Config {
        let (mut config, user) = (self.config.clone(), self.config.get_user().unwrap_or_default());
        let stored = self.passfile.password(host, port, self.config.get_dbname().unwrap_or(user), user);
        stored.filter(|_| self.config.get_password().is_none()).map(|password| config.password(password));
        config
    }

    fn diagnose(&self, failure: &anyhow::Error) -> Option<Cause> {
        let is_from_driver = failure.is::<tokio_postgres::Error>() && !failure.is::<Lost>();
        match code(failure).map(SqlState::code) {
            Some("28P01") => Some(Cause::Login),
            Some("28000") => Some(Cause::Admission),
            Some("3D000") => Some(Cause::Database),
            Some(_) => None,
            // The driver gives up by itself when it is asked for a password that it lacks.
            None if is_from_driver && self.info.get("password").is_none() => Some(Cause::Login),
            None => Cause::of(failure).or(failure.is::<std::io::Error>().then_some(Cause::Address)),
        }
    }

    /// The statements that start a transaction. They take no snapshot.
    pub fn begin(&self, connection: &Connection, mode: &str) -> String {
        let settings = SETTINGS.iter().filter(|(since, _)| connection.version >= *since);
        let mut statements = format!("BEGIN {mode}; SET LOCAL row_security = {};", self.accepts_row_security);
        statements.extend(settings.map(|(_, setting)| format!(" SET LOCAL {setting};")));
        statements
    }

    pub fn set_search_path(&self) -> String {
        let set = |path| format!("SELECT set_config('search_path', {}, true);", literal(path));
        self.info.get("search_path").map(set).unwrap_or_default()
    }

    /// The schemas in which a table that names none is looked for.
    pub async fn search_path(&self) -> Result<Vec<String>> {
        let connection = self.connect().await?;
        // The statements of one message are one transaction.
        let found =
            connection.value(&format!("{}SELECT to_json(current_schemas(false))", self.set_search_path())).await;
        connection.close().await;
        Ok(serde_json::from_str(&found?.unwrap_or_default())?)
    }

    async fn dial<T, F: Future<Output = Result<T>>>(
        &self,
        host: &str,
        port: u16,
        log_in: impl Fn(Stream) -> F,
    ) -> Result<T> {
        if host.starts_with('/') {
            let socket = UnixStream::connect(format!("{host}/.s.PGSQL.{port}")).await?;
            return log_in(Stream::Right(tls::buffered(Either::Right(socket)))).await;
        }
        let mut first_failure = None;
        for mode in self.tls.attempts {
            let socket = TcpStream::connect((host, port)).await?;
            socket.set_nodelay(true)?;
            let probes = TcpKeepalive::new().with_time(Duration::from_secs(20)).with_interval(Duration::from_secs(10));
            SockRef::from(&socket).set_tcp_keepalive(&probes.with_retries(4))?;
            let socket = tls::buffered(Either::Left(socket));
            match async { log_in(self.tls.start(socket, host, *mode).await?).await }.await {
                // Only a refusal of this kind of connection is a reason to try the other kind.
                Err(error) if code(&error).is_none_or(|code| code.code() == "28000") => {
                    first_failure.get_or_insert(error)
                }
                outcome => return outcome,
            };
        }
        Err(first_failure.context("no sslmode was tried")?)
    }

    async fn log_in(&self, stream: Stream, host: &str, port: u16) -> Result<Connection> {
        let mut config = self.config_for(host, port);
        match stream {
            Stream::Left(_) => config.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct),
            Stream::Right(_) => config.ssl_mode(SslMode::Disable),
        };
        let traffic = Traffic::default();
        let stream = DriverStream { stream, traffic: traffic.clone() };
        let (client, driver) = config.connect_raw(stream, AlreadyEncrypted).await.map_err(explain)?;
        let version = driver.parameter("server_version").and_then(|it| it.split(|c: char| !c.is_ascii_digit()).next());
        let (version, mut task) = (version.and_then(|major| major.parse().ok()).unwrap_or(0), JoinSet::new());
        let driver = task.spawn(async move { drop(driver.await) });
        Ok(Connection { client, version, traffic, driver, liveness: Arc::default(), task })
    }
}

/// Gives the [`Session`], and keeps it from being ended while it waits for a copy on another connection.
fn introduction(version: u32) -> String {
    let stay = if version >= 14 { ", set_config('idle_session_timeout', '0', false)" } else { "" };
    format!("SELECT {}{stay}", Session::expression())
}

/// Dropping it cuts the connection, and so rolls back whatever it was doing.
pub struct Connection {
    /// The driver's own.
    pub client: Client,
    /// The server's major version.
    pub version: u32,
    traffic: Traffic,
    /// Aborting it cuts the connection.
    pub driver: AbortHandle,
    pub liveness: Arc<Liveness>,
    task: JoinSet<()>,
}

impl Connection {
    /// Waits for a call of [`client`](Self::client), unless the server goes silent.
    pub async fn answer<T>(&self, request: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
        self.liveness.guard(request, &|| self.traffic.seen().used_at).await.context(Lost)?.map_err(explain)
    }

    /// Whether it has ended, or gone silent.
    pub fn is_closed(&self) -> bool {
        self.client.is_closed() || self.liveness.is_lost()
    }

    /// Runs statements whose results are not needed.
    pub async fn run(&self, statements: &str) -> Result<()> {
        self.answer(self.client.batch_execute(statements)).await
    }

    /// The first cell of the last of `statements` that describes rows. None for null, or no rows.
    pub async fn value(&self, statements: &str) -> Result<Option<String>> {
        let messages = self.answer(self.client.simple_query(statements)).await?;
        let start = messages.iter().rposition(|it| matches!(it, SimpleQueryMessage::RowDescription(_)));
        Ok(match start.and_then(|start| messages.get(start + 1)) {
            Some(SimpleQueryMessage::Row(row)) => row.try_get(0)?.map(String::from),
            _ => None,
        })
    }

    /// Has the server evaluate an SQL condition.
    pub async fn is_true(&self, condition: &str) -> Result<bool> {
        Ok(self.value(&format!("SELECT {condition}")).await?.as_deref() == Some("t"))
    }

    /// The rows of `query`, by the names of their columns.
    pub async fn rows<T: DeserializeOwned>(&self, query: &str) -> Result<Vec<T>> {
        let json = self.value(&format!("SELECT json_agg(found) FROM ({query}) found")).await?;
        Ok(json.map(|json| serde_json::from_str(&json)).transpose()?.unwrap_or_default())
    }

    /// Says goodbye, which spares the server's log a complaint. No statement may be running.
    pub async fn close(self) {
        let Connection { client, mut task, .. } = self;
        let goodbye = async {
            drop(client);
            task.join_next().await
        };
        drop(tokio::time::timeout(Duration::from_secs(1), goodbye).await);
    }

    async fn if_it_is(self, wanted: &str) -> Result<Connection> {
        let condition = match wanted {
            "any" => return Ok(self),
            "read-write" => "current_setting('transaction_read_only') = 'off'",
            "read-only" => "current_setting('transaction_read_only') = 'on'",
            "primary" => "NOT pg_is_in_recovery()",
            "standby" => "pg_is_in_recovery()",
            _ => bail!("target_session_attrs must be any, read-write, read-only, primary, standby or prefer-standby"),
        };
        ensure!(self.is_true(condition).await?, "the server is not {wanted}, as target_session_attrs asks");
        Ok(self)
    }
}
