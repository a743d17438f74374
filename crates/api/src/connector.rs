use std::collections::BTreeMap;

use datakit_spec::Descriptor;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{is_default, schema, status::ConnectorStatus};

/// One version of a storage technology: its plugin images, tools and connection fields.
#[skip_serializing_none]
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "datakit.infoblox.dev", version = "v1alpha1", kind = "Connector", status = "ConnectorStatus")]
#[serde(rename_all = "camelCase")]
pub struct ConnectorSpec {
    /// The name that a Store's `connector` refers to. Defaults to `type`.
    pub provider: Option<String>,
    /// The semantic version of this release. Without one, the Connector ranks lowest and satisfies no range.
    #[schemars(length(max = 128))]
    pub version: Option<String>,
    /// The technology, such as postgres, s3 or kafka. It decides how a Store becomes a plugin's spec.
    #[serde(rename = "type")]
    #[schemars(length(min = 1))]
    pub type_: String,
    /// The wire protocol, such as postgresql.
    pub protocol: Option<String>,
    /// Whether data can be read (source), written (destination), or both.
    #[schemars(length(min = 1))]
    pub capabilities: Vec<Role>,
    /// CloudQuery plugin images, for the cloudquery runtime. For the types postgres, s3, gcs, azblob and file, a role
    /// with no image uses the built-in connector.
    pub plugin: Option<PluginImages>,
    /// Actions for `kubectl dk tool`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tools: Vec<Tool>,
    /// The connection fields that a Store must or may give, by logical name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub connection_schema: BTreeMap<String, ConnectionField>,
    /// What this is, for people.
    pub description: Option<String>,
    /// Who to ask about it.
    pub owner: Option<String>,
}

impl ConnectorSpec {
    /// The name that Stores refer to it by.
    pub fn provider(&self) -> &str {
        self.provider.as_deref().filter(|provider| !provider.is_empty()).unwrap_or(&self.type_)
    }

    /// The plugin image for `role`, if it has one.
    pub fn image(&self, role: Role) -> Option<&str> {
        let plugin = self.plugin.as_ref()?;
        let image = if role == Role::Source { &plugin.source } else { &plugin.destination };
        image.as_deref().filter(|image| !image.is_empty())
    }

    /// That image's own arguments, if it has any.
    pub fn args(&self, role: Role) -> Option<&[String]> {
        let plugin = self.plugin.as_ref()?;
        if role == Role::Source { plugin.source_args.as_deref() } else { plugin.destination_args.as_deref() }
    }
}

/// Which end of a sync something is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It is read.
    Source,
    /// It is written.
    Destination,
}

impl Role {
    /// As a manifest spells it.
    pub fn name(self) -> &'static str {
        if self == Role::Source { "source" } else { "destination" }
    }
}

/// The CloudQuery plugins of a Connector.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PluginImages {
    /// The image of the source plugin.
    pub source: Option<String>,
    /// The image of the destination plugin.
    pub destination: Option<String>,
    /// Arguments for the source image, in place of `serve`. `--address 127.0.0.1:PORT` is added, unless an argument
    /// holds `${ADDRESS}`.
    pub source_args: Option<Vec<String>>,
    /// Arguments for the destination image; see `sourceArgs`.
    pub destination_args: Option<Vec<String>>,
}

/// Something that `kubectl dk tool` can do with a Store.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    schema::rule("self.type != 'exec' || has(self.command)", ".command", "an exec tool needs a command"),
    schema::rule("self.type != 'config' || has(self.template)", ".template", "a config tool needs a template"),
]))]
pub struct Tool {
    /// The name to give to `kubectl dk tool`.
    #[schemars(length(min = 1))]
    pub name: String,
    /// A summary, for people.
    pub description: Option<String>,
    /// Whether the tool runs a command (exec) or generates output (config).
    #[serde(rename = "type")]
    pub type_: ToolType,
    /// Programs that must be on the PATH.
    #[serde(default, skip_serializing_if = "is_default")]
    pub requires: Vec<String>,
    /// A Go template for the shell command of an exec tool.
    pub command: Option<String>,
    /// Where a config tool's output goes. Defaults to text.
    pub format: Option<ToolFormat>,
    /// The file to write, for the format file.
    pub path: Option<String>,
    /// Whether the file is appended to or overwritten.
    pub mode: Option<ToolFileMode>,
    /// A Go template for a config tool's output.
    pub template: Option<String>,
    /// A Go template for a message shown afterwards.
    pub post_message: Option<String>,
    /// Use this tool when none is named.
    #[serde(default, skip_serializing_if = "is_default")]
    pub default: bool,
}

/// What a tool does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ToolType {
    /// It runs a command.
    #[default]
    Exec,
    /// It fills in a template.
    Config,
}

/// Where a config tool's output goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ToolFormat {
    /// It is printed.
    Text,
    /// It is written to `path`.
    File,
    /// It is printed with its values quoted for a shell.
    Env,
}

/// How a config tool writes its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ToolFileMode {
    /// After what is there.
    Append,
    /// In the place of what is there.
    Overwrite,
}

/// One setting that the Stores of a Connector have.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ConnectionField {
    /// The key in a Store's `connection`.
    #[schemars(length(min = 1))]
    pub field: String,
    /// An explanation, for people.
    pub description: Option<String>,
    /// The value used when a Store gives none.
    pub default: Option<String>,
    /// The value may come from the Store's `secrets` instead.
    #[serde(default, skip_serializing_if = "is_default")]
    pub secret: bool,
    /// A Store may leave the field out.
    #[serde(default, skip_serializing_if = "is_default")]
    pub optional: bool,
}

impl ConnectorSpec {
    /// What plays `role`, if no image does.
    pub fn built_in(&self, role: Role) -> Option<&'static Descriptor> {
        datakit_spec::describe(&self.type_)
            .filter(|it| self.image(role).is_none() && (it.writes || role == Role::Source))
    }
}
