//! A connection in replication mode, which the driver of all other connections does not have.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, BytesMut};
use jiff::Timestamp;
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256},
    },
    message::{backend::Header, frontend},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio_postgres::{Config, config, error::SqlState};

use crate::{
    copy_format,
    liveness::Liveness,
    tls::{self, Stream},
    types::EPOCH_DAYS,
};

const LOST: &str = "the replication connection to PostgreSQL was lost";
pub const MALFORMED: &str = "the server sent a replication message that cannot be read";

pub struct ReplicationConnection {
    pub incoming: Incoming,
    pub outgoing: Outgoing,
}

pub struct Incoming {
    socket: ReadHalf<Stream>,
    received: BytesMut,
    /// Of the current message.
    body: BytesMut,
    liveness: Liveness,
}

pub struct Outgoing(WriteHalf<Stream>);

/// What a slot sends.
pub enum Streamed<'a> {
    /// A message of the output plugin.
    Data(&'a [u8]),
    /// Between transactions: all that committed before this position have been sent.
    Keepalive(u64),
}

/// What the server said.
#[derive(Debug)]
struct Refusal {
    code: Option<String>,
    message: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

/// Whether the log has reached a time at which its publication did not exist.
pub fn lacks_publication(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|it| it.code.as_deref() == Some(SqlState::UNDEFINED_OBJECT.code()))
}

impl ReplicationConnection {
    pub async fn start(stream: Stream, config: &Config) -> Result<Self> {
        let mut binding = tls::channel_binding(&stream);
        binding.take_if(|_| config.get_channel_binding() == config::ChannelBinding::Disable);
        let (socket, outgoing) = tokio::io::split(stream);
        let mut connection = ReplicationConnection {
            incoming: Incoming {
                socket,
                received: BytesMut::new(),
                body: BytesMut::new(),
                liveness: Liveness::default(),
            },
            outgoing: Outgoing(outgoing),
        };
        connection.log_in(config, binding).await?;
        Ok(connection)
    }

    pub fn liveness(&self) -> &Liveness {
        &self.incoming.liveness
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
                        let cell = copy_format::cell(&mut body).context(MALFORMED)?;
                        row.push(cell.map(|text| String::from_utf8_lossy(text).into_owned()));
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
                    exchange.update(body)?;
                    self.outgoing.send(|out| frontend::sasl_response(exchange.message(), out)).await?
                }
                (12, Some(exchange)) => {
                    exchange.finish(body)?;
                    scram = None;
                }
                _ => bail!("the server asks for a way to log in that is not supported"),
            }
        }
    }
}

impl Incoming {
    pub async fn next(&mut self) -> Result<Streamed<'_>> {
        let mut tag = b'S';
        while tag == b'S' {
            tag = self.advance().await?;
        }
        Ok(match (tag, &self.body[..]) {
            // After its type come two positions and a time.
            (b'd', [b'w', rest @ ..]) if rest.len() > 24 => Streamed::Data(&rest[24..]),
            (b'd', [b'k', rest @ ..]) => Streamed::Keepalive({ rest }.try_get_u64()?),
            (b'c' | b'C', _) => bail!("PostgreSQL ended the replication, as it does when it shuts down"),
            _ => bail!(MALFORMED),
        })
    }

    /// Returns once the server has closed the connection.
    pub async fn drain(mut self) {
        while self.message().await.is_ok() {}
    }

    /// Its type and its body.
    async fn message(&mut self) -> Result<(u8, &[u8])> {
        Ok((self.advance().await?, &self.body[..]))
    }

    /// Gives the type of the next message that is not a notice.
    async fn advance(&mut self) -> Result<u8> {
        loop {
            match self.receive().await.context(LOST)? {
                b'E' => return Err(refusal(&self.body[..]).into()),
                b'N' => {}
                tag => return Ok(tag),
            }
        }
    }

    /// Each read is guarded by itself, since a large message that is still arriving is no silence.
    async fn receive(&mut self) -> Result<u8> {
        loop {
            if let Some(header) = Header::parse(&self.received)?.filter(|it| self.received.len() > it.len() as usize) {
                self.body = self.received.split_to(header.len() as usize + 1).split_off(5);
                return Ok(header.tag());
            }
            // A stream may go on for days, so the room that a large message took is given back.
            if self.received.is_empty() {
                self.received = BytesMut::new();
            }
            self.received.reserve(tls::READ_BUFFER_BYTES);
            let count = self.liveness.guard(self.socket.read_buf(&mut self.received), &|| None).await??;
            ensure!(count > 0, "the server closed it");
        }
    }
}

fn refusal(body: &[u8]) -> Refusal {
    let field = |letter: u8| {
        let found = body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[letter]));
        found.map(|text| String::from_utf8_lossy(text).into_owned())
    };
    let parts = b"MDH".iter().filter_map(|letter| Some(field(*letter)?.trim_end_matches('.').to_owned()));
    Refusal { code: field(b'C'), message: Vec::from_iter(parts).join(": ") }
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
