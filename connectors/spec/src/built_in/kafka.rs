//! Kafka.

use crate::{Descriptor, Format, Holds, Setting};

/// A topic is a table, and a message a row.
pub const KAFKA: Descriptor = Descriptor {
    settings: &[(
        Setting::Shared,
        &[
            "brokers",
            "bootstrapServers",
            "username",
            "sasl_username",
            "password",
            "sasl_password",
            "sasl_mechanism",
            "oauth_uri",
            "client_id",
            "client_secret",
            "scope",
            "token",
            "region",
            "accessKeyId",
            "secretAccessKey",
            "sessionToken",
            "schema_registry",
            "schema_registry_username",
            "schema_registry_password",
            "schema_registry_token",
            "envelope",
            "tls",
            "tls_ca",
            "tls_cert",
            "tls_key",
            "format",
            "compression",
            "skip_invalid",
            "skip_lost",
            "connect_timeout",
            "transaction_timeout",
        ],
    )],
    secret_settings: &[
        "password",
        "sasl_password",
        "tls_key",
        "client_secret",
        "token",
        "secretAccessKey",
        "sessionToken",
        "schema_registry_password",
        "schema_registry_token",
    ],
    secret_variables: &["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"],
    formats: &[Format::Json, Format::Avro],
    lineage_name: |store, topic| {
        let brokers = store.public(&["brokers", "bootstrapServers"])?;
        Some((format!("kafka://{}", brokers.split(',').next()?.trim()), topic.into()))
    },
    ..Descriptor::basic(&["kafka"], "Kafka", Holds::Topics)
};
