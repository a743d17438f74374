//! gRPC calls to one sidecar, with errors that name its container.

use std::{convert::Infallible, error::Error, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use buf_list::BufList;
use datakit_connector::Diagnosed;
use futures::{Stream, StreamExt};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{Request, body::Frame, client::conn::http2, header};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use tokio::{net::TcpStream, sync::OwnedSemaphorePermit, time::Instant};
use tonic::Status;

use super::{
    framing,
    protocol::{self, WriteRequest},
    responses::Responses,
};
use crate::{Endpoint, cause};

/// How far a source may run ahead of the runner.
const WINDOW_BYTES: u32 = 1 << 20;
const POLL: Duration = Duration::from_millis(20);
const REMINDER: Duration = Duration::from_secs(5);
/// The most that are sent in one piece.
const WRITES_TOGETHER: usize = 64;

type Body = UnsyncBoxBody<BufList, Infallible>;

#[derive(Clone)]
pub struct Client {
    pub container: Arc<str>,
    address: Arc<str>,
    sender: http2::SendRequest<Body>,
}

/// Tries until the plugin accepts a connection.
pub async fn dial(endpoint: &Endpoint) -> TcpStream {
    let mut remind_at = Instant::now();
    loop {
        // A connection to a free loopback port can be given that very port, and then answers itself.
        if let Ok(stream) = TcpStream::connect(&endpoint.address).await
            && stream.local_addr().ok() != stream.peer_addr().ok()
        {
            return stream;
        }
        if Instant::now() >= remind_at {
            tracing::info!("waiting for container {} to listen on {}", endpoint.container, endpoint.address);
            remind_at += REMINDER;
        }
        tokio::time::sleep(POLL).await;
    }
}

impl Client {
    pub async fn connect(endpoint: &Endpoint, timeout: Duration) -> Result<Client> {
        let Endpoint { container, address, .. } = endpoint;
        let stream = tokio::time::timeout(timeout, dial(endpoint)).await.map_err(|_| {
            anyhow!("container {container} did not listen on {address} within {timeout:?}; its log may say why")
        })?;
        stream.set_nodelay(true)?;
        // Never reconnect: a restarted plugin has lost its spec and its buffered rows, yet would answer Close with OK.
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(WINDOW_BYTES)
            .max_frame_size(WINDOW_BYTES / 4)
            .handshake(TokioIo::new(stream))
            .await
            .with_context(|| format!("cannot connect to container {container}"))?;
        tokio::spawn(connection);
        Ok(Client { container: container.as_str().into(), address: address.as_str().into(), sender })
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub async fn call<M: Message + Default>(&self, method: &str, request: impl Message) -> Result<M, Status> {
        self.receive(method, request).await?.only().await
    }

    pub async fn receive<M>(&self, method: &str, request: impl Message) -> Result<Responses<M>, Status>
    where
        M: Message + Default,
    {
        self.send(method, Full::new(framing::frame(&request)).boxed_unsync()).await
    }

    /// Each message's permit is kept until the socket has taken the message.
    pub async fn write<S>(&self, messages: S) -> Result<(), Status>
    where
        S: Stream<Item = (WriteRequest, OwnedSemaphorePermit)> + Send + 'static,
    {
        let frames = messages.ready_chunks(WRITES_TOGETHER).map(|ready| {
            let (requests, permits): (Vec<_>, Vec<_>) = ready.into_iter().unzip();
            Ok(Frame::data(framing::frame_writes(&requests, permits)))
        });
        self.send(protocol::WRITE, StreamBody::new(frames).boxed_unsync()).await?.only().await
    }

    /// `action` completes "failed to".
    pub fn failure(&self, action: &str, status: &Status) -> anyhow::Error {
        let (container, message) = (&self.container, status.message());
        // A status that the plugin sent has no cause; one made from a broken connection does.
        match status.source() {
            Some(_) => anyhow!(
                "container {container} stopped answering when asked to {action}: it crashed or was killed ({message})"
            ),
            None if message.is_empty() => anyhow!("container {container} failed to {action}: {}", status.code()),
            None => Diagnosed {
                cause: cause::of(message),
                message: format!("container {container} failed to {action}: {message}"),
            }
            .into(),
        }
    }

    async fn send<M: Message + Default>(&self, method: &str, body: Body) -> Result<Responses<M>, Status> {
        let request = Request::post(format!("http://{}{method}", self.address))
            .header(header::CONTENT_TYPE, "application/grpc")
            .header(header::TE, "trailers")
            .body(body)
            .map_err(|error| Status::internal(error.to_string()))?;
        let response = self.sender.clone().send_request(request).await;
        response.map(Responses::new).map_err(|error| Status::from_error(error.into()))
    }
}
