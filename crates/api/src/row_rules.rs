//! Mistakes in the fields of a DataSet that choose what lands: `where`, `expr`, `mask`, `exclude` and `query`.

use datakit_spec::{names, scalar, tables};
use datakit_sql::{Expression, Program, Type};

use super::{Column, DataSetSpec};

/// A field, and what is wrong with it.
pub type Mistakes = Vec<(String, String)>;

/// Those that show with no other object. Of its source's columns nothing is known.
pub fn mistakes(spec: &DataSetSpec) -> Mistakes {
    let mut found = of_expressions(spec, &spec.schema, "", &[]);
    for (index, column) in spec.schema.iter().enumerate() {
        let rules = [
            (
                column.expr.is_some() && column.from.is_some(),
                "from",
                "expr says what the column is made from; remove one",
            ),
            (
                column.mask.is_some() && scalar::type_name(&column.type_) != "string",
                "type",
                "a hash is text; declare the column as string",
            ),
            (spec.excludes(&column.name) && column.mask.is_some(), "name", "spec.exclude leaves it out; remove one"),
        ];
        let broken = rules.into_iter().filter(|(is_broken, ..)| *is_broken);
        found.extend(broken.map(|(_, field, message)| (format!("spec.schema[{index}].{field}"), message.into())));
    }
    if spec.query.is_some() && spec.table.as_deref().is_none_or(tables::is_glob) {
        found.push(("spec.table".into(), "it names the result of spec.query; give one name".into()));
    }
    if spec.query.is_some() && spec.watch.as_ref().is_some_and(|watch| watch.query.is_none()) {
        found.push(("spec.watch".into(), "a query has no table to watch; set spec.watch.query".into()));
    }
    found
}

/// Those of its `where` and of each `expr`, if its rows come from the DataSet `input`, which declares `known`.
///
/// A name in `where` is one of the `own` columns if it can be, and otherwise the source's.
pub fn of_expressions(spec: &DataSetSpec, own: &[Column], input: &str, known: &[Column]) -> Mistakes {
    let in_source = |name: &str| match find(name, known)? {
        Some(column) => Ok(Program::column(0, Type::declared(&column.type_))),
        // Connectors add columns such as `_offset`, which a schema need not declare.
        None if known.is_empty() || name.starts_with('_') => Ok(Program::column(0, Type::Unknown)),
        None => Err(format!("DataSet {input:?} has no column {name:?}; name one of its schema, or add it there")),
    };
    let in_either = |name: &str| match find(name, own)? {
        Some(column) if column.mask.is_some() => {
            Err(format!("{name:?} is hashed here; put the condition on the input, or give the hash another name"))
        }
        Some(column) => Ok(Program::column(0, Type::declared(&column.type_))),
        None => in_source(name),
    };
    let mut found = Vec::new();
    if let Some(text) = &spec.filter {
        let checked = Expression::parse(text).and_then(|it| it.check_condition(&in_either));
        found.extend(checked.err().map(|mistake| ("spec.where".into(), mistake.to_string())));
    }
    for (index, column) in own.iter().enumerate() {
        let Some(text) = &column.expr else { continue };
        let checked = Expression::parse(text).and_then(|it| it.check_column(&in_source, &column.type_));
        found.extend(checked.err().map(|mistake| (format!("spec.schema[{index}].expr"), mistake.to_string())));
    }
    found
}

fn find<'a>(name: &str, columns: &'a [Column]) -> Result<Option<&'a Column>, String> {
    let among = Vec::from_iter(columns.iter().map(|column| column.name.as_str()));
    Ok(names::find(name, &among).map_err(|error| error.to_string())?.map(|index| &columns[index]))
}
