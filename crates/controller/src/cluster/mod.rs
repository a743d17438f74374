//! The operator process: one thread that connects the engine to an API server.

mod chores;
mod events;
mod http;
mod leader_loop;
mod lease;
mod options;
mod send;
mod watch;
mod worker_log;

use std::{
    cell::{Cell, RefCell},
    hash::{BuildHasher, RandomState},
    rc::Rc,
    time::Duration,
};

use anyhow::Context;
use datakit_api::WorkloadDefaults;
use futures::FutureExt;
use kube::Client;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{Level, info, warn};
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

pub use self::options::Options;
use self::{
    lease::Elector,
    options::{LogFormat, Switch},
};
use super::{engine::Engine, metrics::Metrics};
use crate::lineage;

/// How long shutdown waits for requests in flight, and then for lineage events.
const DRAIN: Duration = Duration::from_secs(5);

/// What the HTTP endpoints can see of the process.
struct Shared {
    /// Present while this replica leads.
    engine: RefCell<Option<Engine>>,
    watches: RefCell<Vec<watch::WatchLiveness>>,
    /// It has seen another replica hold the lease.
    is_standing_by: Cell<bool>,
    metrics: Metrics,
    lineage: lineage::Sender,
}

/// Runs the operator until it is told to stop.
pub fn run(options: Options) -> anyhow::Result<()> {
    datakit_net::proxy::tidy_no_proxy();
    // The connectors bring a second provider into the build, so rustls has to be told. An error says that it has been.
    #[expect(deprecated, reason = "ring is the provider of the workspace")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    abort_on_panic();
    start_logging(&options);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, serve(options))
}

async fn serve(options: Options) -> anyhow::Result<()> {
    let defaults = WorkloadDefaults::parse(&options.workload_defaults)
        .map_err(|problem| anyhow::anyhow!("--workload-defaults: {problem}"))?;
    let mut config = match kube::config::Kubeconfig::read() {
        Ok(kubeconfig) => datakit_net::proxy::config(kubeconfig, &Default::default()).await,
        Err(_) => kube::Config::infer().await.map_err(Into::into),
    }
    .context("finding the cluster")?;
    // The engine decides again before it repeats a request.
    config.default_retry = false;
    let client = Client::try_from(config)?;
    let lineage =
        lineage::Sender::start(options.lineage_endpoint.as_deref(), std::env::var("DK_LINEAGE_API_KEY").ok())?;
    let shared = Rc::new(Shared {
        engine: RefCell::default(),
        watches: RefCell::default(),
        is_standing_by: Cell::new(false),
        metrics: Metrics::new(),
        lineage,
    });
    let listener = datakit_net::http::listen(options.http_address)
        .with_context(|| format!("listening on {}", options.http_address))?;
    let identity =
        options.identity.clone().unwrap_or_else(|| format!("datakit-operator-{:016x}", RandomState::new().hash_one(0)));
    info!(identity, address = %listener.local_addr()?, version = env!("CARGO_PKG_VERSION"), "started");
    tokio::task::spawn_local(http::serve(listener, shared.clone()));

    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    }
    .shared();
    let elector = options
        .lease_namespace
        .as_deref()
        .map(|namespace| Elector::new(client.clone(), namespace, &options.lease_name, &identity));
    while stop.clone().now_or_never().is_none() {
        let campaign = async {
            let file_key_ref = has_file_key_ref(&client, options.file_key_ref).await;
            if let Some(elector) = &elector {
                elector.acquire(|| shared.is_standing_by.set(true)).await;
            }
            options.settings(file_key_ref, defaults.clone())
        };
        let settings = tokio::select! { settings = campaign => settings, () = stop.clone() => break };
        info!("leading");
        // Each leader starts from fresh lists: what another leader wrote must be known before anything is decided.
        let leader_loop = leader_loop::LeaderLoop {
            client: &client,
            options: &options,
            identity: &identity,
            shared: &shared,
            elector: elector.as_ref(),
        };
        match &elector {
            Some(elector) => tokio::select! {
                biased;
                () = elector.keep() => warn!("lost the lease; no longer writing"),
                () = leader_loop.run(settings, stop.clone()) => elector.release().await,
            },
            None => leader_loop.run(settings, stop.clone()).await,
        }
        shared.engine.take();
        shared.watches.take();
    }
    shared.lineage.flush(DRAIN).await;
    info!("stopped");
    Ok(())
}

async fn has_file_key_ref(client: &Client, switch: Switch) -> bool {
    if switch != Switch::Auto {
        return switch == Switch::True;
    }
    loop {
        match tokio::time::timeout(send::TIMEOUT, datakit_net::version::has_file_key_ref(client)).await {
            Ok(Ok(answer)) => return answer,
            Ok(Err(error)) => warn!(%error, "cannot reach the API server"),
            Err(_) => warn!("the API server does not answer"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

fn start_logging(options: &Options) {
    let filter =
        Targets::new().with_target("datakit_", options.log_level).with_default(options.log_level.min(Level::ERROR));
    let layer = tracing_subscriber::fmt::layer().with_target(false);
    let layer = match options.log_format {
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
        LogFormat::Text => layer.boxed(),
    };
    tracing_subscriber::registry().with(layer).with(filter).init();
}

/// A task that has panicked would leave a leader that does half of its work. A new process starts from fresh lists.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
