//! Names that are public API: the group, annotations, labels and environment variables.

/// The API group of the five kinds.
pub const GROUP: &str = "datakit.infoblox.dev";
/// Their one version.
pub const VERSION: &str = "v1alpha1";
/// A manifest's `apiVersion`.
pub const API_VERSION: &str = "datakit.infoblox.dev/v1alpha1";
/// The operator's name, in labels and as a field manager.
pub const OPERATOR: &str = "datakit-operator";
/// On each pod of a run, until the operator lets it be scheduled.
pub const SCHEDULING_GATE: &str = "datakit.infoblox.dev/one-pod";

/// The keys of annotations.
pub mod annotation {
    /// Stands in for `metadata.version`, which Kubernetes refuses.
    pub const VERSION: &str = "datakit.infoblox.dev/version";
    /// On a DataSet: a new value says that there is new data.
    pub const DATA_VERSION: &str = "datakit.infoblox.dev/data-version";
    /// On a DataSet: the OCI reference that it was pulled from.
    pub const SOURCE: &str = "datakit.infoblox.dev/source";
    /// The package that `kubectl dk apply` last applied the object from, by which `--prune` finds it.
    pub const PACKAGE: &str = "datakit.infoblox.dev/package";
    /// On a Transform: a new value asks for one run.
    pub const RUN_REQUESTED: &str = "datakit.infoblox.dev/run-requested";
    /// On a Transform: the ids of the runs to stop, separated by commas.
    pub const CANCEL_REQUESTED: &str = "datakit.infoblox.dev/cancel-requested";
    /// On a Transform: `FROM/TO[/TOKEN]`, the past slots to run.
    pub const BACKFILL_REQUESTED: &str = "datakit.infoblox.dev/backfill-requested";
    /// On a Transform that has `verify`: a new value asks for one comparison.
    pub const VERIFY_REQUESTED: &str = "datakit.infoblox.dev/verify-requested";
    /// On a DataSet, for `lint`: who updates it, where that is no Transform in the same files.
    pub const UPDATED_BY: &str = "datakit.infoblox.dev/updated-by";
    /// On a Job: why it was started.
    pub const STAMP: &str = "datakit.infoblox.dev/stamp";
    /// On a pod: the runner's instructions.
    pub const RUN_SPEC: &str = "datakit.infoblox.dev/run-spec";
    /// On a Deployment: `HASH/GENERATION` of the operator's last write.
    pub const APPLIED: &str = "datakit.infoblox.dev/applied";
    /// Where a client-side `kubectl apply` keeps the manifest.
    pub const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";
}

/// The keys of labels.
pub mod label {
    /// On all that the operator makes: its name.
    pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
    /// On Jobs, Deployments and their pods: the Transform's name. A watcher's or a verification's has a dot in it.
    pub const TRANSFORM: &str = "datakit.infoblox.dev/transform";
    /// On Jobs, Deployments and their pods: the name of the Job or Deployment.
    pub const WORKLOAD: &str = "datakit.infoblox.dev/workload";
    /// Velero puts this on everything that it restores.
    pub const RESTORED: &str = "velero.io/restore-name";
    /// Keeps an object out of Velero's backups.
    pub const NO_BACKUP: &str = "velero.io/exclude-from-backup";
}

/// The names of containers in a workload's pod.
pub mod container {
    /// The user's image, or the runner driving plugins. A run ends when this container does.
    pub const MAIN: &str = "main";
    /// The init container that waits for plugins, or builds connection strings.
    pub const PREPARE: &str = "prepare";
    /// The init container that fails if the node's kubelet would give empty connection strings.
    pub const CHECK_KUBELET: &str = "check-kubelet";
    /// The init container of a stream that installs the plugins' liveness probe.
    pub const INSTALL_PROBE: &str = "install-probe";
}

/// The names of variables in a workload's pod.
pub mod env {
    /// The same for all attempts of a run.
    pub const RUN_ID: &str = "DK_RUN_ID";
    /// The slot that the run is for, or else its start.
    pub const SCHEDULED_TIME: &str = "DK_SCHEDULED_TIME";
    /// For a sync with a window: the time that its earlier runs have copied up to.
    pub const COPIED_UNTIL: &str = "DK_COPIED_UNTIL";
    /// The `_cq_sync_time` that all shards of one attempt share.
    pub const SYNC_TIME: &str = "DK_SYNC_TIME";
    /// For `maxShrink`: the rows that the last success wrote, as a JSON object by DataSet.
    pub const LAST_ROWS: &str = "DK_LAST_ROWS";
    /// Under replication: the uid of the Store whose watcher may drop the slot. The run signs the slot with it.
    pub const STORE_UID: &str = "DK_STORE_UID";
    /// The inputs, as a JSON array.
    pub const INPUTS: &str = "DK_INPUTS";
    /// The outputs, as a JSON array.
    pub const OUTPUTS: &str = "DK_OUTPUTS";
    /// This pod's shard, from 0.
    pub const SHARD_INDEX: &str = "DK_SHARD_INDEX";
    /// Has a value only if the kubelet can read variables from a file.
    pub const FILE_KEY_REF: &str = "DK_HAS_FILE_KEY_REF";
    /// Where a file has the plugin container of its name restarted.
    pub const RESTART_DIRECTORY: &str = "DK_RESTART_DIRECTORY";
    /// Where the CA bundle was to come from, for the message if it is missing.
    pub const CA_BUNDLE_SOURCE: &str = "DK_CA_BUNDLE_SOURCE";

    /// The variable that holds a Store's connection string.
    pub fn store_dsn(store: &str) -> String {
        format!("DK_STORE_DSN_{}", suffix(store))
    }

    /// The variable that holds a Store's `connector`.
    pub fn store_type(store: &str) -> String {
        format!("DK_STORE_TYPE_{}", suffix(store))
    }

    fn suffix(store: &str) -> String {
        store.to_uppercase().replace(['-', '.'], "_")
    }
}
