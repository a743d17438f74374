use std::{net::SocketAddr, time::Duration};

use clap::{Args, ValueEnum};
use datakit_api::{WorkloadDefaults, duration};
use datakit_planner::resolve::Settings;

/// The operator's flags.
#[derive(Args, Clone)]
pub struct Options {
    /// The image that holds datakit-runner, normally the operator's own.
    #[arg(long, env = "DK_RUNNER_IMAGE", default_value_t = Settings::default().runner_image)]
    pub runner_image: String,
    /// Watch only these namespaces. List the namespaces of cells too.
    #[arg(long, env = "DK_WATCH_NAMESPACES", value_delimiter = ',')]
    pub watch_namespaces: Vec<String>,
    /// `cell: x` takes its Store from the namespace <PREFIX>x.
    #[arg(long, env = "DK_CELL_PREFIX", value_name = "PREFIX", default_value_t = Settings::default().cell_prefix)]
    pub cell_prefix: String,
    /// The value of ${REGISTRY} in an image.
    #[arg(long, env = "DK_REGISTRY")]
    pub registry: Option<String>,
    /// Whether the cluster has env[].valueFrom.fileKeyRef; auto means that the API server and every kubelet are 1.35 or later.
    #[arg(long, env = "DK_FILE_KEY_REF", default_value = "auto")]
    pub file_key_ref: Switch,
    /// Whether workload pods run as user 65532. With false they name no user or group, for OpenShift to assign them.
    #[arg(long, env = "DK_FIXED_USER_IDS", default_value_t = true, action = clap::ArgAction::Set)]
    pub fixed_user_ids: bool,
    /// What workload pods get where their Transform says nothing: the chart's workloadDefaults, as JSON.
    #[arg(long, env = "DK_WORKLOAD_DEFAULTS", value_name = "JSON", default_value = "{}", hide_env_values = true)]
    pub workload_defaults: String,
    /// Do not run a Transform whose condition Compliant is False.
    #[arg(long, env = "DK_ENFORCE_GOVERNANCE")]
    pub enforce_governance: bool,
    /// Elect a leader through a Lease in this namespace. Without it, run only one replica.
    #[arg(long, env = "DK_LEASE_NAMESPACE")]
    pub lease_namespace: Option<String>,
    /// The name of the Lease.
    #[arg(long, env = "DK_LEASE_NAME", default_value = "datakit-operator")]
    pub lease_name: String,
    /// This replica's name, which no other live replica may have. Defaults to a random one.
    #[arg(long, env = "POD_NAME")]
    pub identity: Option<String>,
    /// Serves /healthz, /readyz and /metrics. [::] stands for every address of IPv4 and IPv6.
    #[arg(long, env = "DK_HTTP_ADDRESS", default_value = "[::]:8080")]
    pub http_address: SocketAddr,
    /// How long a watch lasts before it is opened again. Keep it below the idle limit of any proxy in between.
    #[arg(long, env = "DK_WATCH_TIMEOUT", default_value = "200s", value_parser = watch_timeout)]
    pub watch_timeout: Duration,
    /// Requests to the API server at once.
    #[arg(long, env = "DK_MAX_CONCURRENT_WRITES", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub max_concurrent_writes: u16,
    /// Where OpenLineage events are posted, such as http://marquez:5000/api/v1/lineage. The key is read from
    /// DK_LINEAGE_API_KEY.
    #[arg(long, env = "DK_LINEAGE_ENDPOINT")]
    pub lineage_endpoint: Option<String>,
    /// The form of the log.
    #[arg(long, env = "DK_LOG_FORMAT", default_value = "json")]
    pub log_format: LogFormat,
    /// One of error, warn, info and debug.
    #[arg(long, env = "DK_LOG_LEVEL", default_value = "info")]
    pub log_level: tracing::Level,
}

/// A setting that can be left to the operator.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Switch {
    /// As the cluster allows.
    Auto,
    /// On.
    True,
    /// Off.
    False,
}

/// The form of the operator's log.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    /// One object per line.
    Json,
    /// For people.
    Text,
}

impl Options {
    pub(super) fn settings(&self, file_key_ref: bool, workload_defaults: WorkloadDefaults) -> Settings {
        Settings {
            cell_prefix: self.cell_prefix.clone(),
            registry: self.registry.clone(),
            enforce_governance: self.enforce_governance,
            runner_image: self.runner_image.clone(),
            file_key_ref,
            fixed_user_ids: self.fixed_user_ids,
            workload_defaults,
        }
    }

    /// `None` stands for all.
    pub(super) fn namespaces(&self) -> std::collections::BTreeSet<Option<&str>> {
        let named =
            self.watch_namespaces.iter().map(|namespace| namespace.trim()).filter(|namespace| !namespace.is_empty());
        Some(named.map(Some).collect::<std::collections::BTreeSet<_>>())
            .filter(|named| !named.is_empty())
            .unwrap_or([None].into())
    }
}

fn watch_timeout(text: &str) -> Result<Duration, String> {
    let timeout = duration::parse(text)?.unsigned_abs();
    if (3..=290).contains(&timeout.as_secs()) { Ok(timeout) } else { Err("it must be from 3s to 290s".into()) }
}
