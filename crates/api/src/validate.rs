//! Mistakes that one object shows by itself. The operator and `kubectl dk lint` both report these.

use std::collections::HashSet;

use datakit_spec::Decimal;
use jiff::SignedDuration;

use super::{
    Check, Column, Comparison, ConnectorSpec, DataSetGroupSpec, DataSetRef, DataSetSpec, PodOptions, Policy, Runtime,
    StoreSpec, SyncOptions, ToolFormat, ToolType, TransformSpec, Trigger, duration, limits, quantity, row_rules,
    schedule::Schedule, template, version,
};

const NO_VARIABLES: &str =
    "variables are filled in only in a Store, so this would be taken literally; write the name out";

/// One mistake in an object.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    /// Such as `spec.inputs[0].version`.
    pub field: String,
    /// The manifest format's error code, where it has one.
    pub code: Option<&'static str>,
    /// What is wrong, and the fix.
    pub message: String,
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.field, self.message)?;
        self.code.map_or(Ok(()), |code| write!(f, " ({code})"))
    }
}

/// The mistakes found so far.
#[derive(Default)]
pub struct Problems(pub Vec<Problem>);

impl Problems {
    fn add(&mut self, field: impl Into<String>, message: impl Into<String>) {
        self.0.push(Problem { field: field.into(), code: None, message: message.into() });
    }

    fn add_coded(&mut self, code: &'static str, field: &str, message: impl Into<String>) {
        self.0.push(Problem { field: field.into(), code: Some(code), message: message.into() });
    }

    fn duration(&mut self, field: &str, text: Option<&String>, least_seconds: i64) {
        match text.map(|text| duration::parse(text)) {
            Some(Err(message)) => self.add(field, message),
            Some(Ok(value)) if value < SignedDuration::from_secs(least_seconds) => {
                self.add(field, format!("must be at least {least_seconds}s"));
            }
            _ => {}
        }
    }

    fn literal_name(&mut self, field: &str, name: Option<&str>) {
        if name.is_some_and(|name| name.contains("${") || name.contains("{{")) {
            self.add(field, NO_VARIABLES);
        }
    }

    fn range(&mut self, field: &str, text: Option<&String>) {
        if let Some(Err(message)) = text.map(|text| version::Range::parse(text)) {
            self.add(field, message);
        }
    }

    fn within(&mut self, field: &str, value: Option<u32>, least: u32, most: u32) {
        if value.is_some_and(|value| value < least || value > most) {
            self.add(field, format!("must be from {least} to {most}"));
        }
    }

    fn distinct<'a>(&mut self, list: &str, suffix: &str, names: impl Iterator<Item = &'a String>) {
        let mut seen = HashSet::new();
        for (index, name) in names.enumerate().filter(|(_, name)| !seen.insert(*name)) {
            self.add(format!("{list}[{index}]{suffix}"), format!("{name:?} is listed twice; remove one"));
        }
    }
}

/// A spec that can be checked by itself.
pub trait Validate {
    /// Whether the name must be a DNS label that starts with a letter.
    const STRICT_NAME: bool;

    /// Adds the mistakes in the spec.
    fn check(&self, problems: &mut Problems);

    /// Everything wrong with an object that has this spec, name and `metadata.version`.
    fn problems(&self, name: &str, version: Option<&str>) -> Vec<Problem> {
        let mut problems = Problems::default();
        check_name(name, Self::STRICT_NAME, &mut problems);
        if let Some(Err(message)) = version.map(version::parse) {
            problems.add("metadata.version", message);
        }
        self.check(&mut problems);
        problems.0
    }
}

/// Adds what is wrong with a name. A `strict` one is a DNS label that starts with a letter.
pub fn check_name(name: &str, strict: bool, problems: &mut Problems) {
    let most = if strict { limits::NAME_LENGTH } else { 253 };
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let well_formed = name.chars().all(|c| is_plain(c) || c == '-' || (c == '.' && !strict))
        && name.starts_with(|c: char| c.is_ascii_lowercase() || (c.is_ascii_digit() && !strict))
        && name.ends_with(is_plain);
    if name.is_empty() {
        problems.add_coded("E001", "metadata.name", "a name is required");
    } else if name.len() > most {
        problems.add_coded("E005", "metadata.name", format!("the name is too long; use at most {most} characters"));
    } else if !well_formed {
        let fix = "use lowercase letters, digits and hyphens, start with a letter and do not end with a hyphen";
        problems.add_coded("E004", "metadata.name", format!("{name:?} is not a valid name; {fix}"));
    }
}

impl Validate for ConnectorSpec {
    const STRICT_NAME: bool = false;

    fn check(&self, problems: &mut Problems) {
        if let Some(Err(message)) = self.version.as_deref().map(version::parse) {
            problems.add("spec.version", message);
        }
        if self.capabilities.is_empty() {
            problems.add_coded("E061", "spec.capabilities", "list source, destination or both");
        }
        problems.distinct("spec.tools", ".name", self.tools.iter().map(|tool| &tool.name));
        for (index, tool) in self.tools.iter().enumerate() {
            let missing = match tool.type_ {
                ToolType::Exec if tool.command.is_none() => "command",
                ToolType::Config if tool.template.is_none() => "template",
                ToolType::Config if tool.format == Some(ToolFormat::File) && tool.path.is_none() => "path",
                _ => continue,
            };
            problems.add(format!("spec.tools[{index}].{missing}"), format!("this tool needs a {missing}"));
        }
    }
}

impl Validate for StoreSpec {
    const STRICT_NAME: bool = false;

    fn check(&self, problems: &mut Problems) {
        problems.range("spec.connectorVersion", self.connector_version.as_ref());
        problems.within("spec.maxConcurrentRuns", self.max_concurrent_runs, 1, 10_000);
        check_volumes("spec.watcher.pod", self.watcher.as_ref().and_then(|it| it.pod.as_deref()), problems);
        for (field, text) in template::strings(&self.connection, &self.secrets) {
            if let Err(message) = template::parse(text) {
                problems.add(field, message);
            }
        }
    }
}

impl Validate for DataSetSpec {
    const STRICT_NAME: bool = true;

    fn check(&self, problems: &mut Problems) {
        if self.table.is_none() && self.prefix.is_none() && self.topic.is_none() {
            problems.add("spec", "set one of table, prefix and topic");
        }
        check_place(self, problems);
        problems.duration("spec.freshness", self.freshness.as_ref(), 1);
        problems.distinct("spec.schema", ".name", self.schema.iter().map(|column| &column.name));
        for (index, column) in self.schema.iter().enumerate() {
            if column.from.is_some()
                && column.origin().is_none_or(|(dataset, field)| dataset.is_empty() || field.is_empty())
            {
                problems.add(format!("spec.schema[{index}].from"), "write it as <dataset>.<field>");
            }
            check_column(index, column, problems);
        }
        if self.checks.as_ref().is_some_and(|it| it.max_shrink.is_some() && it.allowed_shrink().is_none()) {
            problems.add("spec.checks.maxShrink", "give a share from 0% to 100%");
        }
        if let Some(watch) = &self.watch {
            problems.duration("spec.watch.interval", watch.interval.as_ref(), 1);
            problems.duration("spec.watch.quietPeriod", watch.quiet_period.as_ref(), 0);
        }
        problems.duration("spec.cursor.lookback", self.cursor.as_ref().and_then(|it| it.lookback.as_ref()), 0);
        problems.duration("spec.window.lookback", self.window.as_ref().and_then(|it| it.lookback.as_ref()), 0);
        problems.distinct("spec.partitionBy", "", self.partition_by.iter());
        problems.distinct("spec.primaryKey", "", self.primary_key.iter());
        for (field, message) in row_rules::mistakes(self) {
            problems.add(field, message);
        }
    }
}

/// What looks like a variable or a pattern, and would be taken as it stands.
fn check_place(spec: &DataSetSpec, problems: &mut Problems) {
    problems.literal_name("spec.table", spec.table.as_deref());
    problems.literal_name("spec.topic", spec.topic.as_deref());
    let marker = spec.watch.as_ref().and_then(|watch| watch.marker.as_deref());
    match marker {
        Some(marker) if is_pattern(marker) => problems.add("spec.watch.marker", "this is no glob; name one file"),
        _ => problems.literal_name("spec.watch.marker", marker),
    }
    // Whether a plugin fills in a prefix's `{{YEAR}}` depends on the Store.
    match spec.prefix.as_deref() {
        Some(prefix) if prefix.contains("${") => problems.add("spec.prefix", NO_VARIABLES),
        Some(prefix) if is_pattern(prefix) => problems.add(
            "spec.prefix",
            "a prefix is no glob; give the folder above, and pick its folders with a glob in spec.table. If the name \
             really has such a character, put that part in the Store's path",
        ),
        _ => {}
    }
}

/// Whether it has `*`, `?`, `{a,b}` or `[0-9]`. Other brackets are common in the names of folders.
pub fn is_pattern(path: &str) -> bool {
    let is_choice = |rest: &str| rest.split_once('}').is_some_and(|(inside, _)| inside.contains(','));
    path.contains(['*', '?'])
        || path.split('{').skip(1).any(is_choice)
        || path.as_bytes().windows(5).any(|bytes| matches!(bytes, [b'[', _, b'-', _, b']']))
}

fn check_column(index: usize, column: &Column, problems: &mut Problems) {
    let (mut bounds, type_) = (Vec::new(), &column.type_);
    for check in column.checks().filter(|check| *check != Check::Required) {
        let (field, name) = (format!("spec.schema[{index}].{}", check.name()), check.name());
        match (check, column.comparison()) {
            (_, None) => problems.add(field, format!("{name} cannot compare values of the type {type_}; remove it")),
            (Check::Min | Check::Max, Some(Comparison::Text)) => problems
                .add(field, format!("{name} is for numbers, dates and times, and the type is {type_}; remove it")),
            (Check::Min | Check::Max, _) => {
                let bound = if check == Check::Min { &column.min } else { &column.max };
                let bound = bound.as_ref().map(|bound| column.comparable(bound));
                bounds.extend(bound.and_then(|bound| bound.map_err(|problem| problems.add(field, problem)).ok()));
            }
            (Check::Values, _) => {
                for (index, value) in column.values.iter().flatten().enumerate() {
                    drop(
                        column.comparable(value).map_err(|problem| problems.add(format!("{field}[{index}]"), problem)),
                    );
                }
            }
            _ => {}
        }
    }
    if let [min, max] = &Vec::from_iter(bounds.iter().filter_map(|bound| Decimal::parse(bound)))[..]
        && min.compare(max).is_gt()
    {
        problems.add(format!("spec.schema[{index}].max"), "it is below min, so no value could pass; correct one");
    }
}

impl Validate for DataSetGroupSpec {
    const STRICT_NAME: bool = true;

    fn check(&self, problems: &mut Problems) {
        if !(1..=limits::DATASETS).contains(&self.datasets.len()) {
            problems.add("spec.datasets", format!("list from 1 to {} DataSets", limits::DATASETS));
        }
        problems.distinct("spec.datasets", "", self.datasets.iter());
    }
}

impl Validate for TransformSpec {
    const STRICT_NAME: bool = true;

    fn check(&self, problems: &mut Problems) {
        if self.runtime != Runtime::Cloudquery && self.image.is_none() {
            problems.add("spec.image", format!("the runtime {} needs an image", self.runtime.name()));
        }
        for (side, references) in [("inputs", &self.inputs), ("outputs", &self.outputs)] {
            if self.runtime == Runtime::Cloudquery && references.is_empty() {
                problems.add(format!("spec.{side}"), "the cloudquery runtime needs at least one");
            }
            check_references(side, references, problems);
        }
        problems.duration("spec.timeout", self.timeout.as_ref(), 1);
        problems.duration("spec.stallTimeout", self.stall_timeout.as_ref(), 1);
        problems.duration("spec.startTimeout", self.start_timeout.as_ref(), 1);
        problems.within("spec.replicas", self.replicas, 1, limits::REPLICAS);
        problems.within("spec.historyLimit", self.history_limit, 0, limits::HISTORY);
        if let Some(trigger) = &self.trigger {
            check_trigger(trigger, problems);
        }
        if let Some(retry) = &self.retry {
            problems.within("spec.retry.maxAttempts", retry.max_attempts, 1, limits::ATTEMPTS);
            problems.duration("spec.retry.minInterval", retry.min_interval.as_ref(), 0);
            problems.duration("spec.retry.maxInterval", retry.max_interval.as_ref(), 0);
        }
        if let Some(lineage) = &self.lineage {
            problems.duration("spec.lineage.heartbeatInterval", lineage.heartbeat_interval.as_ref(), 1);
        }
        if let Some(options) = &self.cloudquery {
            check_sync(options, problems);
        }
        if let Some(verify) = &self.verify {
            if self.runtime != Runtime::Cloudquery {
                problems.add("spec.verify", "only a sync (runtime: cloudquery) has a copy to verify; remove it");
            }
            check_schedule("spec.verify.schedule", &verify.schedule, problems);
            problems.duration("spec.verify.timeout", verify.timeout.as_ref(), 1);
        }
        check_pod(self, problems);
    }
}

fn check_references(side: &str, references: &[DataSetRef], problems: &mut Problems) {
    if references.len() > limits::REFERENCES {
        problems.add(format!("spec.{side}"), format!("the limit is {}; split the Transform", limits::REFERENCES));
    }
    for (index, reference) in references.iter().enumerate() {
        let field = |name: &str| format!("spec.{side}[{index}]{name}");
        let selectors = [reference.dataset.is_some(), reference.tags.is_some(), reference.group.is_some()];
        if selectors.iter().filter(|set| **set).count() != 1 {
            problems.add(field(""), "set exactly one of dataset, tags and group");
        }
        if reference.tags.as_ref().is_some_and(|tags| tags.is_empty()) {
            problems.add(field(".tags"), "give at least one label");
        }
        if side == "inputs" && reference.source.is_some() {
            problems.add(field(".source"), "only an output has a source; remove it");
        }
        if reference.version.is_some() {
            problems.range(&field(".version"), reference.version.as_ref());
        }
    }
}

fn check_trigger(trigger: &Trigger, problems: &mut Problems) {
    if trigger.policy == Policy::Composite
        && (trigger.policies.is_empty() || trigger.policies.contains(&Policy::Composite))
    {
        problems.add("spec.trigger.policies", "list some of schedule, on-change and manual");
    }
    match &trigger.schedule {
        Some(schedule) => check_schedule("spec.trigger.schedule", schedule, problems),
        None if trigger.has(Policy::Schedule) => {
            problems.add("spec.trigger.schedule", "the policy schedule needs a schedule")
        }
        None => {}
    }
    if let Some(on_change) = &trigger.on_change {
        problems.duration("spec.trigger.onChange.minInterval", on_change.min_interval.as_ref(), 0);
    }
}

fn check_schedule(field: &str, schedule: &crate::ScheduleSpec, problems: &mut Problems) {
    if let Err(error) = Schedule::from_spec(schedule) {
        problems.add(format!("{field}.{}", error.field), error.message);
    }
    problems.duration(&format!("{field}.startingDeadline"), schedule.starting_deadline.as_ref(), 1);
}

fn check_sync(options: &SyncOptions, problems: &mut Problems) {
    if options.grpc_port.is_some_and(|port| !(1024..=65535).contains(&port)) {
        problems.add_coded("E062", "spec.cloudquery.grpcPort", "must be between 1024 and 65535");
    }
    if options.concurrency.is_some_and(|concurrency| concurrency < 1) {
        problems.add_coded("E063", "spec.cloudquery.concurrency", "must be greater than 0");
    }
    if options.source_name.as_ref().is_some_and(|name| name.split('/').any(|part| part.trim().is_empty())) {
        problems.add("spec.cloudquery.sourceName", "write the Transform's old name, as NAME or NAMESPACE/NAME");
    }
    if options.hash_key.is_some() && options.hash_key_variable().is_none() {
        problems.add("spec.cloudquery.hashKey", "write it as ${NAME}, and give NAME in spec.env, from a Secret");
    }
    for (index, table) in options.skip_tables.iter().enumerate() {
        problems.literal_name(&format!("spec.cloudquery.skipTables[{index}]"), Some(table.as_str()));
    }
    problems.within("spec.cloudquery.shards", options.shards, 1, limits::REPLICAS);
    problems.duration("spec.cloudquery.resyncInterval", options.resync_interval.as_ref(), 1);
    problems.duration("spec.cloudquery.cursorDelay", options.cursor_delay.as_ref(), 1);
}

fn check_pod(spec: &TransformSpec, problems: &mut Problems) {
    if let Some(wanted) = &spec.resources {
        for (name, amount) in
            [("cpu", &wanted.cpu), ("memory", &wanted.memory), ("ephemeralStorage", &wanted.ephemeral_storage)]
        {
            if let Some(amount) = amount.as_ref().filter(|amount| quantity::parse(&amount.0).is_none()) {
                problems.add(
                    format!("spec.resources.{name}"),
                    format!("{:?} is not a quantity; write it like 500m, 2 or 512Mi", amount.0),
                );
            }
        }
    }
    problems.distinct("spec.env", ".name", spec.env.iter().map(|variable| &variable.name));
    for (index, variable) in spec.env.iter().enumerate() {
        let Some(source) = &variable.value_from else { continue };
        let sources = [&source.secret_ref, &source.secret_key_ref, &source.config_map_key_ref];
        if variable.value.is_some() || sources.into_iter().flatten().count() != 1 {
            problems.add(format!("spec.env[{index}]"), "set value, or exactly one source in valueFrom");
        }
    }
    check_volumes("spec.pod", spec.pod.as_deref(), problems);
}

fn check_volumes(field: &str, pod: Option<&PodOptions>, problems: &mut Problems) {
    for (index, volume) in pod.iter().flat_map(|pod| &pod.volumes).enumerate() {
        if volume.name.starts_with("dk-") {
            problems.add(format!("{field}.volumes[{index}].name"), "names that start with dk- are the operator's");
        }
    }
}
