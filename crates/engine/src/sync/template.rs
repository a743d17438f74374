//! The route that stands for the tables which a source has yet to announce.

use datakit_api::{Columns, run_spec::DataSetBinding};
use datakit_spec::tables;

use super::{
    Run,
    route::Route,
    routing::{self, Selected},
};

/// A glob that takes in all that `input` may mean, however the plugin qualifies its tables.
pub fn template(run: &Run, input: &DataSetBinding, output: &DataSetBinding) -> Selected {
    let (source, destination) = (&run.connectors.stores[input.store], &run.connectors.stores[output.store]);
    let table = match routing::pattern(source, input) {
        None => "*".into(),
        Some(name) if name.contains('.') || source.naming().default_schema.is_some() => {
            format!("*{}", tables::unqualified(name))
        }
        Some(name) => name.into(),
    };
    let name = destination.naming().at_destination(routing::one_name(output).unwrap_or("*")).into();
    Selected { table: table.replace('?', "*").replace("**", "*"), name, is_dependent: false }
}

pub fn as_template(run: &Run, mut route: Route) -> Route {
    let (input, output) = (&run.spec.inputs[route.input], &run.spec.outputs[route.output]);
    let takes_all = output.schema.is_empty() || run.connectors.sync.options.columns == Some(Columns::All);
    let needed = output.schema.iter().flat_map(|column| column.sources_in(&input.dataset));
    let reads_others = route.target.is_filtered || !input.primary_key.is_empty();
    route.request.columns = (!takes_all && !reads_others).then(|| needed.collect());
    Route { is_template: true, ..route }
}
