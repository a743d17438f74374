//! Variables in a DataSet's prefix.

use datakit_api::{ConnectorSpec, DataSetSpec, Role};
use datakit_spec::published;

/// What to say of a `{{VARIABLE}}` in a prefix that nothing would fill in. `role` is the DataSet's in a sync.
pub fn literal_prefix(spec: &DataSetSpec, connector: &ConnectorSpec, role: Option<Role>) -> Option<String> {
    let is_expanded = role != Some(Role::Source)
        && published::fills_in_paths(&connector.type_)
        && connector.image(Role::Destination).is_some();
    let message = "a {{variable}} is filled in only where a plugin writes files, and here it would be part of a \
                   folder's name; give the folder above it";
    (spec.prefix.as_ref()?.contains("{{") && !is_expanded).then(|| message.into())
}
