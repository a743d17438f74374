//! The connectors that are linked in.

use datakit_connector::BuiltIn;

/// One line for each.
pub const REGISTRY: &[BuiltIn] = &[
    datakit_connector_postgres::POSTGRES,
    datakit_connector_mysql::MYSQL,
    datakit_connector_objects::S3,
    datakit_connector_objects::GCS,
    datakit_connector_objects::AZURE,
    datakit_connector_objects::FILE,
    datakit_connector_kafka::KAFKA,
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_planner_knows_just_these() {
        let linked = REGISTRY.iter().map(|connector| connector.descriptor.types);
        assert!(linked.eq(datakit_spec::BUILT_IN.iter().map(|descriptor| descriptor.types)));
    }
}
