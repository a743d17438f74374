//! `preview`: the first rows of a DataSet.

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use datakit_api::{Column, DataSetSpec, Role, run_spec::DataSetBinding};
use datakit_engine::TablePreview;
use datakit_planner::resolve::Resolver;

use super::{
    output::{self, Format},
    store_access::{Found, Question, StoreAccess},
    target::Target,
};

const WIDEST_CELL: usize = 48;

#[derive(Args)]
pub struct Arguments {
    /// The DataSet.
    dataset: String,
    /// How many rows of each table.
    #[arg(long, default_value = "10", value_parser = clap::value_parser!(u16).range(1..=1000))]
    rows: u16,
    /// Show the columns that are marked pii too. Without --from, they then pass through a pod's log.
    #[arg(long)]
    show_pii: bool,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
    #[command(flatten)]
    access: StoreAccess,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let found = self.access.find::<DataSetSpec>(target, &self.dataset).await?;
        let (store, input) = self.input(&found)?;
        let command = vec!["preview".into(), format!("--rows={}", self.rows)];
        let question = Question { store: &store, roles: &[Role::Source], input, command };
        let tables = self.access.ask(&found, question, async |engine| engine.preview(self.rows.into()).await).await?;
        ensure!(!tables.is_empty(), "dataset {:?} has no data yet", self.dataset);
        self.output.print(&tables, |tables| {
            let titled = |table: &TablePreview| format!("{}\n{}", output::printable(&table.table), describe(table));
            Ok(if let [only] = &tables[..] {
                describe(only)
            } else {
                Vec::from_iter(tables.iter().map(titled)).join("\n")
            })
        })
    }

    /// The Store, and the DataSet as the runner is told it.
    fn input(&self, Found { key, catalog, settings, .. }: &Found) -> Result<(String, DataSetBinding)> {
        let dataset = catalog.get::<DataSetSpec>(key).context("the DataSet has just been deleted")?;
        let mut spec =
            dataset.spec().map_err(|fault| anyhow!("{} is invalid: {}", self.dataset, fault.message))?.clone();
        if Resolver::new(catalog, settings).is_shaped(key, &spec) {
            (spec.filter, spec.exclude) = Default::default();
        } else {
            // Nothing is known to have hashed them.
            spec.schema.iter_mut().for_each(|column| column.pii |= column.mask.is_some());
        }
        let DataSetSpec { store, table, prefix, topic, format, schema, query, filter, exclude, .. } = spec;
        let schema = schema.into_iter().map(|column| Column { pii: column.pii && !self.show_pii, ..column }).collect();
        let dataset = self.dataset.clone();
        Ok((
            store,
            DataSetBinding {
                dataset,
                table,
                prefix,
                topic,
                format,
                schema,
                query,
                filter,
                exclude,
                ..DataSetBinding::default()
            },
        ))
    }
}

fn describe(table: &TablePreview) -> String {
    let cell = |value: &Option<String>| match value {
        None => "NULL".into(),
        Some(text) if text.chars().count() > WIDEST_CELL => {
            text.chars().take(WIDEST_CELL - 3).chain("...".chars()).collect()
        }
        Some(text) => text.clone(),
    };
    let rows = table.rows.iter().map(|row| row.iter().map(cell).collect());
    output::table(&Vec::from_iter([table.columns.clone()].into_iter().chain(rows)))
}
