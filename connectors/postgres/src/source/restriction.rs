//! The parts of a filter that the server is sure to judge as the engine does, or to let more rows through by.

use datakit_connector::{Literal, Restriction};
use datakit_spec::calendar::{self, SQL_TIMES};

use crate::{
    catalog::Table,
    sql::{self, identifier, literal},
    types::{TIMESTAMP, TIMESTAMPTZ, VARCHAR},
};

/// None if there is nothing that it can test.
pub fn condition(table: &Table, restrictions: &[Restriction]) -> Option<String> {
    let tests = Vec::from_iter(restrictions.iter().filter_map(|restriction| test(table, restriction)));
    (!tests.is_empty()).then(|| tests.join(" AND "))
}

fn test(table: &Table, restriction: &Restriction) -> Option<String> {
    let type_ = table.column(&restriction.column).map(|column| &column.type_).filter(|type_| !type_.is_array)?;
    let operator = restriction.operator()?;
    let value = |value: &Literal| match (value, type_.name.as_str()) {
        (Literal::Integer(number), "smallint" | "integer" | "bigint") => Some(format!("'{number}'::int8")),
        // A collation orders text in its own way, but finds equal bytes equal. Every encoding has ASCII.
        (Literal::Text(text), name @ ("text" | VARCHAR | "uuid"))
            if operator == "=" && text.is_ascii() && !text.contains('\0') =>
        {
            Some(format!("{}::{}", literal(text), if name == "uuid" { name } else { "text" }))
        }
        (Literal::Nanoseconds(time), name @ ("date" | TIMESTAMP | TIMESTAMPTZ))
            if SQL_TIMES.contains(time) && time % 1000 == 0 =>
        {
            let mut text = String::new();
            calendar::write_timestamp(*time, name == TIMESTAMPTZ, &mut text);
            Some(format!("'{text}'::{}", if name == TIMESTAMPTZ { name } else { TIMESTAMP }))
        }
        _ => None,
    };
    let name = identifier(&restriction.column);
    Some(match restriction.values.iter().map(value).collect::<Option<Vec<_>>>()?.as_slice() {
        [only] => format!("{name} {operator} {only}"),
        several => format!("{name} {operator} ANY (ARRAY[{}])", sql::list(several)),
    })
}
