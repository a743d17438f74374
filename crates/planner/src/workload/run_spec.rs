//! A plan as the runner is told it.

use datakit_api::{
    Column, History, Role, Runtime, SyncOptions,
    run_spec::{self, DataSetBinding, PluginEndpoint, RunSpec, StoreAccess, SyncSpec},
    template,
};
use datakit_spec::Holds;

use crate::resolve::{DataUse, Plan, Plugin, Share, StoreUse};

const DEFAULT_PORT: i64 = 7777;

/// The instructions for the runner.
pub fn run_spec(plan: &Plan) -> RunSpec {
    RunSpec {
        format: run_spec::FORMAT,
        transform: plan.key.to_string(),
        runtime: plan.spec.runtime,
        streaming: plan.spec.is_streaming(),
        stores: plan.stores.iter().enumerate().map(|(index, used)| store_access(index, used)).collect(),
        inputs: plan.inputs.iter().map(|input| data(plan, input)).collect(),
        outputs: plan.outputs.iter().map(|output| data(plan, output)).collect(),
        sync: (plan.spec.runtime == Runtime::Cloudquery).then(|| sync(plan)),
        watch: None,
    }
}

/// `index` keeps apart the values of two Stores that use the same variable.
pub fn store_access(index: usize, used: &StoreUse) -> StoreAccess {
    let (connection, secrets) = (used.store.connection(), used.store.spec.secrets.clone());
    let variables = template::variables(&connection, &secrets).into_iter();
    StoreAccess {
        name: used.alias.clone(),
        connector: used.store.spec.connector.clone(),
        type_: used.store.connector.type_.clone(),
        variables: variables.map(|name| (name.clone(), format!("DK_SECRET_{index}_{name}"))).collect(),
        connection,
        secrets,
        secret_name: Some(used.secret()).filter(|name| *name != used.alias),
        is_local: false,
    }
}

fn data(plan: &Plan, used: &DataUse) -> DataSetBinding {
    // A `from` that names some other DataSet is lineage, not a rename.
    let is_source = |dataset: &str| used.sources.iter().any(|index| plan.inputs[*index].key.name == dataset);
    let contract = |column: &Column| Column {
        from: column.from.clone().filter(|_| column.origin().is_some_and(|(dataset, _)| is_source(dataset))),
        ..column.clone()
    };
    // CSV and JSON have no types of their own.
    let is_read_as_text = plan.spec.runtime == Runtime::Cloudquery
        && plan.stores[used.store].store.connector.built_in(Role::Source).is_some_and(|it| it.holds != Holds::Tables);
    let has_schema = !used.sources.is_empty() || is_read_as_text;
    let (synced, is_sync) =
        (Some(used.spec).filter(|_| !used.sources.is_empty()), plan.spec.runtime == Runtime::Cloudquery);
    let unapplied = Some(used.spec).filter(|_| is_sync && !used.is_shaped);
    let pii = used.spec.schema.iter().filter(|column| column.pii && is_sync && !has_schema);
    DataSetBinding {
        dataset: used.key.name.to_string(),
        store: used.store,
        table: used.spec.table.clone(),
        prefix: used.spec.prefix.clone(),
        topic: used.spec.topic.clone(),
        format: used.spec.format.clone(),
        schema: used.spec.schema.iter().filter(|_| has_schema).map(contract).collect(),
        sources: used.sources.clone(),
        folders: if let Share::Folders(folders) = &used.share { folders.clone() } else { Vec::new() },
        shares_prefix: used.share == Share::Unknown,
        pii: pii.map(|column| &column.name).chain(&used.personal).cloned().collect(),
        cursor: used.spec.cursor.as_deref().filter(|_| is_sync && synced.is_none() && plan.keeps_cursors()).cloned(),
        window: used.spec.window.as_deref().filter(|_| is_sync && synced.is_none()).cloned(),
        query: used.spec.query.clone().filter(|_| is_sync),
        // The versions of a row share its key.
        primary_key: if is_sync && !(used.is_shaped && used.spec.history == Some(History::Scd2)) {
            used.spec.primary_key.clone()
        } else {
            Vec::new()
        },
        filter: unapplied.and_then(|spec| spec.filter.clone()),
        exclude: unapplied.map(|spec| spec.exclude.clone()).unwrap_or_default(),
        history: synced.and_then(|spec| spec.history),
        checks: synced.and_then(|spec| spec.checks.as_deref().cloned()),
        partition_by: synced.map(|spec| spec.partition_by.clone()).unwrap_or_default(),
        retention_days: synced.and_then(|spec| spec.retention.as_ref()).filter(|it| it.enforce).map(|it| it.days),
    }
}

fn sync(plan: &Plan) -> SyncSpec {
    let endpoints = |state: bool| {
        let plugins = plan.plugins.iter().enumerate().filter(move |(_, plugin)| plugin.holds_state == state);
        plugins.map(|(index, plugin)| endpoint(plan, index, plugin))
    };
    SyncSpec {
        plugins: endpoints(false).collect(),
        state: endpoints(true).next(),
        shards: plan.spec.shards(),
        schedule: plan.spec.schedule().filter(|_| plan.has_window()).cloned(),
        stall_timeout: plan.spec.stall_timeout.clone(),
        options: SyncOptions {
            incremental: plan.keeps_cursors(),
            ..plan.spec.cloudquery.as_deref().cloned().unwrap_or_default()
        },
    }
}

pub(super) fn endpoint(plan: &Plan, index: usize, plugin: &Plugin) -> PluginEndpoint {
    let first = plan.spec.cloudquery.as_ref().and_then(|options| options.grpc_port).unwrap_or(DEFAULT_PORT);
    // Ports count down from a first port that leaves no room above it.
    let step = if first + plan.plugins.len() as i64 > 65536 { -1 } else { 1 };
    let role = if plugin.holds_state { "state" } else { plugin.role.name() };
    let store = plan.stores[plugin.store].alias.replace('.', "-");
    let container = match format!("{role}-{store}") {
        name if name.len() <= 63 => name,
        _ => format!("{role}-{}-{index}", &store[..40]),
    };
    PluginEndpoint {
        container,
        role: plugin.role,
        store: plugin.store,
        address: format!("127.0.0.1:{}", first + step * index as i64),
    }
}
