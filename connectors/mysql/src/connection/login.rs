//! From a socket to a session.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use datakit_connector::{Cause, Error};
use mysql_common::{
    auth::plugins::{self, AuthProc, ChallengeResponsePlugin},
    constants::CapabilityFlags,
    io::ParseBuf,
    packets::{AuthPlugin, AuthSwitchRequest, HandshakePacket, HandshakeResponse, SslRequest},
    proto::MySerialize,
};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio_util::either::Either;

use super::{options::Server, packets::Packets};

/// Neither several statements in a query, nor files of ours for the server to ask for.
const CAPABILITIES: CapabilityFlags = CapabilityFlags::CLIENT_PROTOCOL_41
    .union(CapabilityFlags::CLIENT_LONG_PASSWORD)
    .union(CapabilityFlags::CLIENT_LONG_FLAG)
    .union(CapabilityFlags::CLIENT_CONNECT_WITH_DB)
    .union(CapabilityFlags::CLIENT_TRANSACTIONS)
    .union(CapabilityFlags::CLIENT_SECURE_CONNECTION)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA);
const LARGEST_PACKET: u32 = 1 << 30;
const UTF8MB4: u8 = 45;
const PROBE_INTERVAL: Duration = Duration::from_secs(10);

struct Credentials<'a> {
    password: &'a str,
    is_encrypted: bool,
    nonce: Vec<u8>,
}

impl plugins::Context for &Credentials<'_> {
    fn pass(&self) -> &[u8] {
        self.password.as_bytes()
    }

    fn is_ipc_transport(&self) -> bool {
        false
    }

    fn is_tls_transport(&self) -> bool {
        self.is_encrypted
    }

    fn scramble(&self) -> &[u8] {
        &self.nonce
    }

    fn server_key_pem(&self) -> Option<&[u8]> {
        None
    }
}

impl Credentials<'_> {
    /// Gives its first answer too.
    fn start(&self, plugin: &AuthPlugin) -> Result<(AuthProc, Vec<u8>)> {
        let name = String::from_utf8_lossy(plugin.as_bytes());
        let is_supported = match plugin {
            AuthPlugin::CachingSha2Password | AuthPlugin::MysqlNativePassword | AuthPlugin::Sha256Password => true,
            AuthPlugin::MysqlClearPassword => {
                ensure!(self.is_encrypted, Cause::Tls.with("the server asks for the password in clear text"));
                true
            }
            _ => false,
        };
        ensure!(is_supported, "the user logs in by {name}; give it caching_sha2_password or mysql_native_password");
        let mut exchange = plugin.init()?;
        let answer = exchange.run(self, &self.nonce)?.data().unwrap_or_default().to_vec();
        Ok((exchange, answer))
    }
}

fn serialized(packet: impl MySerialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.serialize(&mut bytes);
    bytes
}

async fn dial(server: &Server) -> Result<Packets> {
    let socket = TcpStream::connect((server.host.as_str(), server.port)).await.map_err(|error| {
        anyhow!(Error::Transient(error.to_string())).context(Cause::Address.with("cannot connect to the server"))
    })?;
    socket.set_nodelay(true)?;
    SockRef::from(&socket)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(PROBE_INTERVAL).with_interval(PROBE_INTERVAL))?;
    Ok(Packets::new(Either::Right(socket), 0))
}

pub async fn log_in(server: &Server) -> Result<Packets> {
    let mut packets = dial(server).await?;
    let greeting = ParseBuf(packets.next().await?).parse::<HandshakePacket>(()).map(HandshakePacket::into_owned);
    let greeting = greeting.ok().context(Cause::Address.with("what answers there is not MySQL"))?;
    let mut capabilities = CAPABILITIES & greeting.capabilities();
    let tls = server.tls.as_ref().filter(|_| greeting.capabilities().contains(CapabilityFlags::CLIENT_SSL));
    ensure!(tls.is_some() || !server.requires_tls, Cause::Tls.with("the server does not support TLS"));
    if let Some(tls) = tls {
        capabilities |= CapabilityFlags::CLIENT_SSL;
        packets.send(&serialized(SslRequest::new(capabilities, LARGEST_PACKET, UTF8MB4))).await?;
        if let Either::Right(socket) = packets.stream {
            packets = Packets::new(Either::Left(Box::new(tls.connect(&server.host, socket).await?)), packets.sequence);
        }
    }
    let mut credentials =
        Credentials { password: &server.password, is_encrypted: tls.is_some(), nonce: greeting.nonce() };
    // The server names another if this is not the user's.
    let usual = greeting.auth_plugin().filter(|plugin| *plugin == AuthPlugin::CachingSha2Password);
    let plugin = usual.unwrap_or(AuthPlugin::MysqlNativePassword);
    let (mut exchange, answer) = credentials.start(&plugin)?;
    let (user, database) = (Some(server.user.as_bytes()), Some(server.database.as_bytes()));
    let response = HandshakeResponse::new(
        Some(answer),
        (8, 0, 0),
        user,
        database,
        Some(plugin),
        capabilities,
        None,
        LARGEST_PACKET,
    );
    packets.send(&serialized(response)).await?;
    loop {
        let answer = match packets.next().await? {
            [0, ..] => return Ok(packets),
            packet @ [0xfe, ..] => {
                let request: AuthSwitchRequest = ParseBuf(packet).parse(())?;
                credentials.nonce = request.plugin_data().iter().take(credentials.nonce.len()).copied().collect();
                let answer;
                (exchange, answer) = credentials.start(&request.auth_plugin())?;
                Some(answer)
            }
            [1, challenge @ ..] | challenge => exchange.run(&credentials, challenge)?.data().map(Vec::from),
        };
        if let Some(answer) = answer {
            packets.send(&answer).await?;
        }
    }
}
