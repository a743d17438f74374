//! The shard that commits takes the parts of all as its own rows.

use anyhow::{Result, ensure};
use datakit_connector::Error;
use futures::TryStreamExt;

use super::{DestinationWriters, MappedRoute};
use crate::sync::parts;

impl DestinationWriters<'_> {
    /// Once its table is open.
    pub async fn adopt_parts(&mut self, mapped: &MappedRoute) -> Result<()> {
        let MappedRoute { route, mapping, salt, .. } = mapped;
        for segment in self.gathered.segments.remove(&route.id()).unwrap_or_default() {
            ensure!(segment.fits(&mapping.schema), Error::Outdated(format!("{} has other columns now", route.table)));
            let mut blocks = segment.read(self.gathered.stores[route.output].clone());
            while let Some(block) = blocks.try_next().await? {
                if segment.is_encoded {
                    self.send_to(route, async |it| it.write_block(&route.target, &mapping.schema, block).await).await?;
                } else {
                    for rows in parts::decode(block, &mapping.schema, &mut self.sync_columns)? {
                        self.write_mapped(mapped, &rows, 0).await?;
                    }
                }
                self.tally.gauge.advance(1);
                self.tally.show_progress();
            }
            if segment.source_rows > 0 {
                self.records.sent(self.plan, route, segment.source_rows as usize);
            }
            if segment.is_encoded && segment.rows > 0 {
                let fingerprint = segment.fingerprint.wrapping_add(salt.wrapping_mul(segment.rows));
                self.tally.add(route.output, segment.rows as usize, segment.bytes as usize, fingerprint);
            }
        }
        Ok(())
    }
}
