//! The parts of a filter that the server is sure to judge as the engine does, or to let more rows through by.

use std::cmp::Ordering::{Equal, Greater, Less};

use datakit_connector::{Literal, Restriction};
use datakit_spec::calendar::{self, DAY};

use crate::{
    catalog::Table,
    sql::{self, identifier, literal},
    types::{TIMESTAMP, TIMESTAMPTZ, VARCHAR},
};

/// From the year 1 to 9999.
const TIMES: std::ops::Range<i128> = -719_162 * DAY..2_932_897 * DAY;

/// None if there is nothing that it can test.
pub fn condition(table: &Table, restrictions: &[Restriction]) -> Option<String> {
    let tests = Vec::from_iter(restrictions.iter().filter_map(|restriction| test(table, restriction)));
    (!tests.is_empty()).then(|| tests.join(" AND "))
}

fn test(table: &Table, Restriction { column, orderings, values }: &Restriction) -> Option<String> {
    let type_ = table.column(column).map(|column| &column.type_).filter(|type_| !type_.is_array)?;
    let operator = match orderings.as_slice() {
        [Equal] => "=",
        [Less] => "<",
        [Less, Equal] => "<=",
        [Equal, Greater] => ">=",
        [Greater] => ">",
        _ => return None,
    };
    let value = |value: &Literal| match (value, type_.name.as_str()) {
        (Literal::Integer(number), "smallint" | "integer" | "bigint") => Some(format!("'{number}'::int8")),
        // A collation orders text in its own way, but finds equal bytes equal. Every encoding has ASCII.
        (Literal::Text(text), name @ ("text" | VARCHAR | "uuid"))
            if operator == "=" && text.is_ascii() && !text.contains('\0') =>
        {
            Some(format!("{}::{}", literal(text), if name == "uuid" { name } else { "text" }))
        }
        (Literal::Nanoseconds(time), name @ ("date" | TIMESTAMP | TIMESTAMPTZ))
            if TIMES.contains(time) && time % 1000 == 0 =>
        {
            let mut text = String::new();
            calendar::write_timestamp(*time, name == TIMESTAMPTZ, &mut text);
            Some(format!("'{text}'::{}", if name == TIMESTAMPTZ { name } else { TIMESTAMP }))
        }
        _ => None,
    };
    let name = identifier(column);
    Some(match values.iter().map(value).collect::<Option<Vec<_>>>()?.as_slice() {
        [only] => format!("{name} {operator} {only}"),
        several => format!("{name} {operator} ANY (ARRAY[{}])", sql::list(several)),
    })
}
