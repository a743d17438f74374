//! `signal`: tell the operator that a DataSet has new data.

use anyhow::Result;
use clap::{Args, builder::NonEmptyStringValueParser};
use datakit_api::{DataSetSpec, Kind, names::annotation};

use super::target::Target;
use crate::client::values;

#[derive(Args)]
pub struct Arguments {
    /// The DataSet.
    dataset: String,
    /// A name for the new data. Signalling it again does nothing, so a retry is safe.
    #[arg(long, value_name = "VALUE", value_parser = NonEmptyStringValueParser::new())]
    data_version: Option<String>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let (cluster, name) = (target.connect().await?, &self.dataset);
        let version = self.data_version.unwrap_or_else(values::token);
        if cluster.get::<DataSetSpec>(name).await?.meta.annotation(annotation::DATA_VERSION) == Some(&version) {
            say!("{name} has the data version {version} already");
        } else {
            cluster.annotate(Kind::DataSet, name, annotation::DATA_VERSION, Some(&version)).await?;
            say!("{name} has the data version {version}");
        }
        Ok(())
    }
}
