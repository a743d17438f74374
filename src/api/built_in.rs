//! The connectors that are part of the runner. A Connector of one of their types uses it for each role that has no image.

use datakit_connector_objects::Kind;

use super::{ConnectorSpec, Role};

/// The settings that a PostgreSQL Store's connection string is made of.
pub const POSTGRES_LOGIN_KEYS: [&str; 9] =
    ["host", "port", "database", "dbname", "username", "user", "password", "sslmode", "schema"];
/// Those that go into it as parameters.
pub const POSTGRES_DRIVER_KEYS: [&str; 9] = [
    "application_name",
    "channel_binding",
    "connect_timeout",
    "options",
    "search_path",
    "sslcert",
    "sslkey",
    "sslrootcert",
    "target_session_attrs",
];

/// The members of `format_spec` that the connectors of files read.
const FORMAT_MEMBERS: [&str; 4] =
    ["format_spec.delimiter", "format_spec.skip_header", "format_spec.version", "format_spec.max_row_group_length"];
/// They say how files are read, and not how they are written.
pub const SOURCE_FILE_KEYS: [&str; 7] =
    ["encoding", "skip_rows", "quote", "escape", "null_values", "date_format", "decimal_separator"];
const S3_MEMBERS: [&str; 2] = [
    "server_side_encryption_configuration.server_side_encryption",
    "server_side_encryption_configuration.sse_kms_key_id",
];

/// A connector that needs no image.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BuiltIn {
    /// The types `postgres` and `postgresql`.
    Postgres,
    /// A bucket or a directory.
    Files(Kind),
    /// The type `kafka`.
    Kafka,
}

impl BuiltIn {
    /// From a Connector's `type`.
    pub fn named(type_: &str) -> Option<BuiltIn> {
        match type_ {
            "postgres" | "postgresql" => Some(BuiltIn::Postgres),
            "kafka" => Some(BuiltIn::Kafka),
            other => Kind::named(other).map(BuiltIn::Files),
        }
    }

    /// The keys of a Store's `connection` and `secrets` that it reads. `a.b` is a member of the object `a`.
    pub fn keys(self) -> Vec<&'static str> {
        match self {
            BuiltIn::Postgres => {
                [&POSTGRES_LOGIN_KEYS[..], &POSTGRES_DRIVER_KEYS, &datakit_connector_postgres::KEYS].concat()
            }
            BuiltIn::Files(Kind::S3) => [&Kind::S3.keys()[..], &FORMAT_MEMBERS, &S3_MEMBERS].concat(),
            BuiltIn::Files(kind) => [&kind.keys()[..], &FORMAT_MEMBERS].concat(),
            BuiltIn::Kafka => datakit_connector_kafka::KEYS.into(),
        }
    }

    /// Those that it also reads from `sourceSpec` or `destinationSpec`.
    pub fn override_keys(self, role: Role) -> Vec<&'static str> {
        match self {
            // The connection string is made, and an input's tables are found, from the Store alone.
            BuiltIn::Postgres => {
                let keys = datakit_connector_postgres::KEYS.iter().copied();
                keys.filter(|key| role == Role::Destination || *key != "schema").collect()
            }
            BuiltIn::Files(_) if role == Role::Destination => {
                self.keys().into_iter().filter(|key| !SOURCE_FILE_KEYS.contains(key)).collect()
            }
            BuiltIn::Files(_) | BuiltIn::Kafka => self.keys(),
        }
    }
}

impl ConnectorSpec {
    /// What plays `role`, if no image does.
    pub fn built_in(&self, role: Role) -> Option<BuiltIn> {
        BuiltIn::named(&self.type_).filter(|_| self.image(role).is_none())
    }
}
