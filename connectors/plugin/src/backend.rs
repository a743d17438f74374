//! The state backend that an incremental source dials. Reads and migrations pass through; cursors are held.

use std::{
    convert::Infallible,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex, MutexGuard, Once, OnceLock, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use arrow_array::RecordBatch;
use datakit_connector::{Cursors, state::StateStore};
use tokio::task::JoinSet;
use tonic::{
    Request, Response, Status, Streaming,
    body::Body,
    codegen::http,
    server::Grpc,
    transport::{Server, server::TcpIncoming},
};
use tonic_prost::ProstCodec;
use tower::service_fn;

use crate::{
    cursors::{Arrival, HeldCursors},
    ipc,
    protocol::{self, Arrow, MAX_INCOMING_BYTES, Versions, Write, WriteRequest},
};

/// A sync that has gone on for so long may be one that never ends.
const LONG_SYNC: Duration = Duration::from_secs(600);

/// Serves one source for one pass, until it is dropped.
pub struct Backend {
    pub address: SocketAddr,
    service: Arc<Service>,
    started: Instant,
    warning: Once,
    _server: JoinSet<Result<(), tonic::transport::Error>>,
}

struct Service {
    state: Arc<dyn StateStore>,
    held: Mutex<HeldCursors>,
    failure: OnceLock<String>,
}

impl Backend {
    pub fn serve(state: &Arc<dyn StateStore>, cursor_delay: Option<Duration>) -> Result<Backend> {
        let listener = TcpIncoming::bind((Ipv4Addr::LOCALHOST, 0).into()).context("cannot listen for the source")?;
        let address = listener.local_addr()?;
        let held = Mutex::new(HeldCursors::new(cursor_delay));
        let service = Arc::new(Service { state: state.clone(), held, failure: OnceLock::new() });
        let (served, mut server) = (service.clone(), JoinSet::new());
        let answer = service_fn(move |request| served.clone().answer(request));
        server.spawn(Server::builder().serve_with_incoming(answer, listener.with_nodelay(Some(true))));
        Ok(Backend { address, service, started: Instant::now(), warning: Once::new(), _server: server })
    }

    pub fn held(&self) -> MutexGuard<'_, HeldCursors> {
        self.service.held()
    }

    /// Fails if the store has, whatever the source made of that.
    pub fn check(&self) -> Result<()> {
        match self.service.failure.get() {
            Some(failure) => bail!("cannot keep cursors: {failure}"),
            None => Ok(()),
        }
    }
}

impl Cursors for Backend {
    fn tick(&self) -> Result<()> {
        self.held().seal(Instant::now());
        if self.started.elapsed() >= LONG_SYNC && self.held().waits_for_end() {
            self.warning.call_once(|| {
                tracing::warn!(
                    "this source's cursor is saved only once its sync ends, so a restart would fetch these rows again; \
                     for a stream whose source never ends, set cloudquery.cursorDelay"
                );
            });
        }
        self.check()
    }

    fn take_settled(&self) -> Vec<RecordBatch> {
        self.held().take_settled(Instant::now())
    }
}

impl Service {
    async fn answer(self: Arc<Self>, request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
        let (writer, reader) = (self.clone(), self);
        let write = service_fn(move |request: Request<Streaming<WriteRequest>>| {
            let service = writer.clone();
            async move { service.reply(service.write(request.into_inner()).await) }
        });
        let read = service_fn(move |request: Request<Arrow>| {
            let service = reader.clone();
            async move {
                let records = service.read(request.into_inner()).await;
                service.reply(records.map(|records| futures::stream::iter(records.into_iter().map(Ok))))
            }
        });
        // The Go SDK asks before it does anything else.
        let versions =
            service_fn(async |_: Request<()>| Ok(Response::new(Versions { versions: vec![protocol::VERSION] })));
        Ok(match request.uri().path() {
            protocol::GET_VERSIONS => Grpc::new(ProstCodec::default()).unary(versions, request).await,
            protocol::WRITE => {
                let mut server = Grpc::new(ProstCodec::default()).max_decoding_message_size(MAX_INCOMING_BYTES);
                server.client_streaming(write, request).await
            }
            protocol::READ => Grpc::new(ProstCodec::default()).server_streaming(read, request).await,
            _ => Status::unimplemented("a state backend only reads and writes").into_http(),
        })
    }

    async fn read(&self, table: Arrow) -> Result<Vec<Arrow>> {
        let mut messages = Vec::new();
        for record in self.state.read(&ipc::Stream::new(table.stream)?.schema()?).await? {
            let parts = ipc::Encoder::new(record.schema())?.encode_within(&record, protocol::MAX_OUTGOING_BYTES)?;
            messages.extend(parts.iter().map(|part| Arrow { stream: part.joined() }));
        }
        Ok(messages)
    }

    async fn write(&self, mut requests: Streaming<WriteRequest>) -> Result<()> {
        while let Some(request) = requests.message().await? {
            match request.message {
                Some(Write::Insert(insert)) => self.held().hold(&insert.joined(), Arrival::ByBackend)?,
                Some(Write::Migrate(migrate)) => self.state.create(&ipc::Stream::new(migrate.table)?.schema()?).await?,
                _ => bail!("the source asked to delete from its state table, which is not supported"),
            }
        }
        Ok(())
    }

    /// The source is not told the cause: it may quote another Store's credentials, and the source would log it.
    fn reply<T>(&self, result: Result<T>) -> Result<Response<T>, Status> {
        result.map(Response::new).map_err(|error| {
            self.failure.get_or_init(|| format!("{error:#}"));
            Status::internal("the state backend failed; the log of the main container says why")
        })
    }

    fn held(&self) -> MutexGuard<'_, HeldCursors> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
