//! A connection in replication mode, which the driver of all other connections does not have.

use std::{fmt, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use jiff::Timestamp;
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256},
    },
    message::frontend,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio_postgres::{
    Config,
    config::{self, SslMode},
};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;

use crate::{
    socket::Socket,
    tls::{self, Tls},
    types::EPOCH_DAYS,
};

const READ_BYTES: usize = 256 << 10;
const LOST: &str = "the replication connection to PostgreSQL was lost";
pub const MALFORMED: &str = "the server sent a replication message that cannot be read";

type Stream = Either<TlsStream<Socket>, Socket>;

pub struct ReplicationConnection {
    pub incoming: Incoming,
    pub outgoing: Outgoing,
}

pub struct Incoming {
    socket: ReadHalf<Stream>,
    buffer: BytesMut,
}

pub struct Outgoing(WriteHalf<Stream>);

/// What a slot sends.
pub enum Streamed {
    /// A message of the output plugin.
    Data(Bytes),
    /// Between transactions: all that committed before this position have been sent.
    Keepalive(u64),
}

/// What the server said.
#[derive(Debug)]
struct Refusal(String);

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Refusal {}

impl ReplicationConnection {
    pub async fn start(mut socket: Socket, config: &Config, mode: SslMode, tls: &Tls, host: String) -> Result<Self> {
        let mut is_encrypted = false;
        if mode != SslMode::Disable {
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            socket.write_all(&request).await?;
            is_encrypted = socket.read_u8().await? == b'S';
            ensure!(is_encrypted || mode == SslMode::Prefer, "the server does not support TLS");
        }
        let (mut binding, socket) = if is_encrypted {
            let stream = TlsConnector::from(Arc::new(tls.config.clone())).connect(host.try_into()?, socket).await?;
            (
                stream.get_ref().1.peer_certificates().and_then(|chain| tls::end_point(chain.first()?)),
                Either::Left(stream),
            )
        } else {
            (None, Either::Right(socket))
        };
        binding.take_if(|_| config.get_channel_binding() == config::ChannelBinding::Disable);
        let (socket, outgoing) = tokio::io::split(socket);
        let mut connection = ReplicationConnection {
            incoming: Incoming { socket, buffer: BytesMut::new() },
            outgoing: Outgoing(outgoing),
        };
        connection.log_in(config, binding).await?;
        Ok(connection)
    }

    /// The first row that the statements give.
    pub async fn query(&mut self, statements: &str) -> Result<Vec<Option<String>>> {
        self.outgoing.send(|out| frontend::query(statements, out)).await?;
        self.answer().await
    }

    async fn answer(&mut self) -> Result<Vec<Option<String>>> {
        let (mut row, mut refusal) = (Vec::new(), None);
        loop {
            match self.incoming.message().await {
                Ok((b'D', mut body)) if row.is_empty() => {
                    for _ in 0..body.try_get_i16()? {
                        let length = usize::try_from(body.try_get_i32()?).ok().filter(|it| *it <= body.len());
                        row.push(length.map(|length| String::from_utf8_lossy(&body.split_to(length)).into_owned()));
                    }
                }
                // Ready for the next statement, or streaming.
                Ok((b'Z' | b'W', _)) => return refusal.map_or(Ok(row), Err),
                Ok(_) => {}
                Err(error) if error.is::<Refusal>() => refusal = Some(error),
                Err(error) => return Err(refusal.unwrap_or(error)),
            }
        }
    }

    async fn log_in(&mut self, config: &Config, binding: Option<Vec<u8>>) -> Result<()> {
        let user = config.get_user().unwrap_or_default();
        let optional = [
            ("database", config.get_dbname()),
            ("options", config.get_options()),
            ("application_name", config.get_application_name()),
        ];
        let parameters = [("user", user), ("replication", "database"), ("client_encoding", "UTF8")]
            .into_iter()
            .chain(optional.into_iter().filter_map(|(name, value)| Some((name, value?))));
        self.outgoing.send(|out| frontend::startup_message(parameters, out)).await?;
        let password = || config.get_password().context("the server asks for a password, and the Store has none");
        let (mut scram, mut is_bound) = (None, false);
        loop {
            let (tag, mut body) = self.incoming.message().await?;
            ensure!(tag == b'R', MALFORMED);
            let request = body.try_get_i32()?;
            is_bound |= request == 10
                && binding.is_some()
                && body.split(|byte| *byte == 0).any(|name| name == SCRAM_SHA_256_PLUS.as_bytes());
            ensure!(
                is_bound || config.get_channel_binding() != config::ChannelBinding::Require,
                "the server does not use channel binding, which channel_binding requires"
            );
            match (request, &mut scram) {
                (0, None) => return self.answer().await.map(drop),
                (3, None) => {
                    let password = password()?;
                    self.outgoing.send(|out| frontend::password_message(password, out)).await?
                }
                (5, None) => {
                    let hash = md5_hash(user.as_bytes(), password()?, body.try_get_u32()?.to_be_bytes());
                    self.outgoing.send(|out| frontend::password_message(hash.as_bytes(), out)).await?
                }
                (10, None) => {
                    let (mechanism, binding) = match binding.clone() {
                        Some(hash) if is_bound => (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash)),
                        Some(_) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
                        None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
                    };
                    let first = scram.insert(ScramSha256::new(password()?, binding)).message();
                    self.outgoing.send(|out| frontend::sasl_initial_response(mechanism, first, out)).await?
                }
                (11, Some(exchange)) => {
                    exchange.update(&body)?;
                    self.outgoing.send(|out| frontend::sasl_response(exchange.message(), out)).await?
                }
                (12, Some(exchange)) => {
                    exchange.finish(&body)?;
                    scram = None;
                }
                _ => bail!("the server asks for a way to log in that is not supported"),
            }
        }
    }
}

impl Incoming {
    pub async fn next(&mut self) -> Result<Streamed> {
        loop {
            let (tag, mut body) = self.message().await?;
            match (tag, body.first()) {
                // After its type come two positions and a time.
                (b'd', Some(b'w')) if body.len() > 25 => return Ok(Streamed::Data(body.split_off(25))),
                (b'd', Some(b'k')) => return Ok(Streamed::Keepalive(body.split_off(1).try_get_u64()?)),
                (b'c' | b'C', _) => bail!("PostgreSQL ended the replication, as it does when it shuts down"),
                (b'S', _) => {}
                _ => bail!(MALFORMED),
            }
        }
    }

    /// Returns once the server has closed the connection.
    pub async fn drain(mut self) {
        while self.message().await.is_ok() {}
    }

    /// Its type and its body. Notices are passed over.
    async fn message(&mut self) -> Result<(u8, Bytes)> {
        loop {
            let length = self.buffer.get(1..5).map_or(5, |mut length| length.get_u32().max(4) as usize + 1);
            if self.buffer.len() < length {
                self.buffer.reserve(READ_BYTES.max(length - self.buffer.len()));
                ensure!(self.socket.read_buf(&mut self.buffer).await.context(LOST)? > 0, LOST);
                continue;
            }
            let mut message = self.buffer.split_to(length).freeze();
            match (message[0], message.split_off(5)) {
                (b'E', fields) => return Err(refusal(&fields).into()),
                (b'N', _) => {}
                message => return Ok(message),
            }
        }
    }
}

fn refusal(fields: &[u8]) -> Refusal {
    let field = |kind: u8| {
        let found = fields.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[kind]));
        found.map(|text| String::from_utf8_lossy(text).trim_end_matches('.').to_string())
    };
    Refusal(Vec::from_iter([b'M', b'D', b'H'].into_iter().filter_map(field)).join(": "))
}

impl Outgoing {
    /// Lets the server discard its log up to `confirmed`, and asks how far it has sent.
    pub async fn confirm(&mut self, confirmed: u64) -> Result<()> {
        let now = Timestamp::now().as_microsecond() - i64::from(EPOCH_DAYS) * 86_400_000_000;
        let mut status = vec![b'r'];
        [confirmed; 3].into_iter().for_each(|position| status.put_u64(position));
        status.put_i64(now);
        status.put_u8(1);
        self.send(|out| frontend::CopyData::new(&status[..]).map(|data| data.write(out))).await
    }

    pub async fn terminate(&mut self) -> Result<()> {
        self.send(|out| {
            frontend::terminate(out);
            Ok(())
        })
        .await
    }

    async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>) -> Result<()> {
        let mut message = BytesMut::new();
        write(&mut message)?;
        self.0.write_all(&message).await.context(LOST)?;
        self.0.flush().await.context(LOST)
    }
}
