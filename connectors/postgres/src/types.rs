//! Column types, between PostgreSQL and Arrow. What Arrow has no type for travels as PostgreSQL's own text.

use std::{fmt, sync::Arc};

use arrow_schema::{DataType, Field, TimeUnit::Microsecond};
use datakit_connector::types::{self, POSTGRES_TYPE};
use serde::Deserialize;

/// From 1970, where Arrow counts from, to 2000, where PostgreSQL does.
pub const EPOCH_DAYS: i32 = 10_957;

pub const TIME: &str = "time without time zone";
pub const TIMESTAMP: &str = "timestamp without time zone";
pub const TIMESTAMPTZ: &str = "timestamp with time zone";
pub const VARCHAR: &str = "character varying";

/// The types whose binary form is read and written here, with their oids.
const BINARY: [(&str, u32); 20] = [
    ("boolean", 16),
    ("bytea", 17),
    ("name", 19),
    ("bigint", 20),
    ("smallint", 21),
    ("integer", 23),
    ("text", 25),
    ("json", 114),
    ("real", 700),
    ("double precision", 701),
    ("character", 1042),
    ("bpchar", 1042),
    (VARCHAR, 1043),
    ("date", 1082),
    (TIME, 1083),
    (TIMESTAMP, 1114),
    (TIMESTAMPTZ, 1184),
    ("numeric", 1700),
    ("uuid", 2950),
    ("jsonb", 3802),
];
/// The other types that every server has. The `reg*` types name objects, which a destination may lack, so they are text.
const AS_TEXT: &str = "\"char\",\"bit\",bit,bit varying,box,cid,cidr,circle,datemultirange,daterange,inet,int2vector,\
    int4multirange,int4range,int8multirange,int8range,interval,jsonpath,line,lseg,macaddr,macaddr8,money,nummultirange,\
    numrange,oid,oidvector,path,pg_lsn,pg_snapshot,point,polygon,refcursor,tid,time with time zone,tsmultirange,tsquery,\
    tsrange,tstzmultirange,tstzrange,tsvector,txid_snapshot,xid,xid8,xml";
const INTERVAL_WORDS: [&str; 8] = ["interval", "year", "month", "day", "hour", "minute", "second", "to"];

/// What an Arrow type does not say of a binary value, or of an array's elements.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Plain,
    Jsonb,
    Numeric,
}

/// A type as `format_type` spells it.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "String")]
pub struct SqlType {
    spelling: String,
    /// Of the elements, for an array; without modifiers.
    pub name: String,
    pub modifiers: Vec<i32>,
    pub is_array: bool,
}

impl<T: Into<String> + AsRef<str>> From<T> for SqlType {
    fn from(spelling: T) -> SqlType {
        let (scalar, is_array) =
            spelling.as_ref().strip_suffix("[]").map_or((spelling.as_ref(), false), |it| (it, true));
        let parts = scalar.split_once('(').and_then(|(before, rest)| {
            let (inside, after) = rest.split_once(')')?;
            Some((format!("{before}{after}"), inside.split(',').map(str::parse).collect::<Result<_, _>>().ok()?))
        });
        let (name, modifiers) = parts.unwrap_or((scalar.into(), Vec::new()));
        SqlType { spelling: spelling.into(), name, modifiers, is_array }
    }
}

impl fmt::Display for SqlType {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.spelling)
    }
}

impl SqlType {
    /// The type to make a column of, for a plain field.
    pub fn for_field(field: &Field) -> SqlType {
        // A file's metadata is anyone's text, and may have outlived a change of the column.
        let original = field.metadata().get(POSTGRES_TYPE).map(SqlType::from).filter(|original| {
            let held = (field.data_type(), types::name(field));
            let is_text_of_array = original.is_array && held == (&DataType::Utf8, "array");
            original.is_built_in() && (is_text_of_array || same_kind(&original.field(""), field))
        });
        original.unwrap_or_else(|| match field.data_type() {
            DataType::List(item) if !item.data_type().is_nested() => format!("{}[]", scalar_for(item)).into(),
            _ => scalar_for(field).into(),
        })
    }

    /// A nullable Arrow field.
    pub fn field(&self, column: &str) -> Field {
        let mut field = self.scalar_field(if self.is_array { "element" } else { column });
        if self.is_array {
            field = Field::new(column, DataType::List(Arc::new(field)), true);
        }
        field
            .metadata_mut()
            .insert(POSTGRES_TYPE, if self.is_built_in() { self.clone() } else { self.like("text") }.spelling);
        field
    }

    /// The type that values of this one are sent as, in either direction.
    pub fn wire(&self) -> SqlType {
        match self.name.as_str() {
            _ if self.oid().is_some() => self.clone(),
            // Its text and its binary form both depend on the server's locale.
            "money" => self.like("numeric"),
            _ => self.like("text"),
        }
    }

    /// Of the elements, for an array. None for a type that is sent as another.
    pub fn oid(&self) -> Option<u32> {
        BINARY.iter().find(|(name, _)| *name == self.name).map(|(_, oid)| *oid)
    }

    /// `scalar`, as an array if this is one.
    pub fn like(&self, scalar: &str) -> SqlType {
        format!("{scalar}{}", if self.is_array { "[]" } else { "" }).into()
    }

    pub fn is_text(&self) -> bool {
        matches!(self.name.as_str(), "text" | VARCHAR | "character" | "bpchar" | "name")
    }

    /// Of a type that is sent as itself.
    pub fn form(&self) -> Form {
        match self.name.as_str() {
            "jsonb" => Form::Jsonb,
            "numeric" => Form::Numeric,
            _ => Form::Plain,
        }
    }

    /// Whether two values are equal only if they are the same bytes. For text that takes a deterministic collation.
    pub fn is_equal_by_bytes(&self) -> bool {
        let fixed = ["smallint", "integer", "bigint", "boolean", "uuid", "date", TIMESTAMP, TIMESTAMPTZ];
        fixed.contains(&self.name.as_str()) || ["bytea", "text", VARCHAR].contains(&self.name.as_str())
    }

    pub fn is_number(&self) -> bool {
        self.whole_digits().is_some() || matches!(self.name.as_str(), "real" | "double precision" | "money")
    }

    /// Whether `wider` takes every value of this type as it is.
    pub fn fits_in(&self, wider: &SqlType) -> bool {
        let is_longer = wider.modifiers.is_empty() || (!self.modifiers.is_empty() && wider.modifiers >= self.modifiers);
        let scale =
            |it: &SqlType| it.modifiers.get(1).copied().unwrap_or(if it.name == "numeric" { i32::MAX } else { 0 });
        self.is_array == wider.is_array
            && match (self.name.as_str(), wider.name.as_str()) {
                _ if self == wider => true,
                ("smallint", "integer" | "bigint" | "real") | ("integer", "bigint") => true,
                ("smallint" | "integer" | "real", "double precision") => true,
                ("smallint" | "integer" | "bigint" | "numeric", "numeric") => {
                    wider.whole_digits() >= self.whole_digits() && scale(wider) >= scale(self)
                }
                ("text" | "name", "text" | VARCHAR) => wider.modifiers.is_empty(),
                (VARCHAR, "text") | ("jsonb", "json") => true,
                (VARCHAR | "bit varying" | TIME | TIMESTAMP | TIMESTAMPTZ, _) => self.name == wider.name && is_longer,
                _ => false,
            }
    }

    fn whole_digits(&self) -> Option<i32> {
        match (self.name.as_str(), self.modifiers.as_slice()) {
            ("smallint", _) => Some(5),
            ("integer", _) => Some(10),
            ("bigint", _) => Some(19),
            ("numeric", [precision, scale]) => Some(precision - scale),
            ("numeric", _) => Some(i32::MAX),
            _ => None,
        }
    }

    fn is_built_in(&self) -> bool {
        let is_interval =
            self.name.starts_with("interval ") && self.name.split(' ').all(|it| INTERVAL_WORDS.contains(&it));
        self.oid().is_some() || is_interval || AS_TEXT.split(',').any(|name| name == self.name)
    }

    fn scalar_field(&self, column: &str) -> Field {
        let named = |type_| types::named_field(column, type_);
        let type_ = match (self.name.as_str(), self.modifiers.as_slice()) {
            ("boolean", _) => DataType::Boolean,
            ("smallint", _) => DataType::Int16,
            ("integer", _) => DataType::Int32,
            ("bigint", _) => DataType::Int64,
            ("real", _) => DataType::Float32,
            ("double precision", _) => DataType::Float64,
            ("bytea", _) => DataType::Binary,
            ("date", _) => DataType::Date32,
            (TIME, _) => DataType::Time64(Microsecond),
            (TIMESTAMP, _) => DataType::Timestamp(Microsecond, None),
            (TIMESTAMPTZ, _) => DataType::Timestamp(Microsecond, Some("UTC".into())),
            ("numeric", &[precision @ 1..=38, scale]) if (0..=precision).contains(&scale) => {
                DataType::Decimal128(precision as u8, scale as i8)
            }
            ("numeric" | "money", _) => return named("decimal"),
            ("uuid", _) => return named("uuid"),
            ("json" | "jsonb", _) => return named("json"),
            ("inet" | "cidr", _) => return named("inet"),
            ("macaddr" | "macaddr8", _) => return named("mac"),
            ("time with time zone", _) => return named("time"),
            (name, _) if name.split(' ').next() == Some("interval") => return named("interval"),
            _ => DataType::Utf8,
        };
        Field::new(column, type_, true)
    }
}

fn same_kind(a: &Field, b: &Field) -> bool {
    match (a.data_type(), b.data_type()) {
        (DataType::List(a), DataType::List(b)) => same_kind(a, b),
        (left, right) => left == right && types::name(a) == types::name(b),
    }
}

fn scalar_for(field: &Field) -> String {
    let name = match (field.data_type(), types::name(field)) {
        (DataType::Int16, _) => "smallint",
        (DataType::Int32, _) => "integer",
        (DataType::Int64, _) => "bigint",
        (DataType::UInt64, _) => "numeric(20,0)",
        (DataType::Float32, _) => "real",
        (DataType::Float64, _) => "double precision",
        (DataType::Decimal128(precision, scale), _) => return format!("numeric({precision},{scale})"),
        (DataType::Time64(_), _) => TIME,
        (DataType::Timestamp(_, None), _) => TIMESTAMP,
        (DataType::Timestamp(_, Some(_)), _) => TIMESTAMPTZ,
        (type_, name) if type_.is_nested() || name == "json" => "jsonb",
        (_, "binary") => "bytea",
        (_, "decimal") => "numeric",
        (_, "mac") => "macaddr",
        (_, name @ ("boolean" | "date" | "uuid" | "inet" | "interval")) => name,
        _ => "text",
    };
    name.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_built_in_type_comes_back_from_its_field() {
        for spelling in
            ["timestamp(3) with time zone[]", "numeric(50,-2)", "interval day to second(2)", "\"char\"", "money"]
        {
            assert_eq!(SqlType::for_field(&SqlType::from(spelling).field("c")).to_string(), spelling);
        }
        assert_eq!(SqlType::for_field(&SqlType::from("mood[]").field("c")).to_string(), "text[]");
    }

    #[test]
    fn metadata_is_believed_only_if_it_names_a_type_that_fits() {
        for claimed in ["text); DROP TABLE users; --", "text(1); --", "interval; --", "integer"] {
            let field = Field::new("c", DataType::Utf8, true).with_metadata([(POSTGRES_TYPE, claimed)]);
            assert_eq!(SqlType::for_field(&field).to_string(), "text");
        }
    }

    #[test]
    fn a_wider_type_takes_every_value() {
        let cases = [
            ("integer", "bigint", true),
            ("bigint", "double precision", false),
            ("bigint", "numeric(20,1)", true),
            ("numeric(10,2)", "numeric(10,3)", false),
            ("numeric(10,2)", "numeric", true),
            ("numeric", "numeric(38,10)", false),
            ("character varying(5)", "character varying(6)", true),
            ("text", "character varying(6)", false),
            ("timestamp without time zone", "timestamp(0) without time zone", false),
            ("integer[]", "bigint", false),
        ];
        for (narrow, wide, expected) in cases {
            assert_eq!(SqlType::from(narrow).fits_in(&wide.into()), expected, "{narrow} in {wide}");
        }
    }
}
