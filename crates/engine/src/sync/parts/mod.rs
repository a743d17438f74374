//! Rows that wait in an output's Store for some process to commit them, as the output is to get them.

mod arrow_blocks;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::Schema;
use bytes::Bytes;
use datakit_connector::{
    Error, Portion, Split,
    parts::{BlockEncoder, PartStore},
    progress::note_movement,
};
use futures::{Stream, StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use self::arrow_blocks::ArrowBlocks;
pub use self::arrow_blocks::decode;
use super::route::RouteId;

const BLOCKS_AT_ONCE: usize = 2;

/// Some rows of one route. It is stored.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Segment {
    name: String,
    pub blocks: u64,
    /// By the destination. Otherwise its blocks are for [`decode`].
    pub is_encoded: bool,
    shape: u64,
    /// How many rows of the source they were made from.
    pub source_rows: u64,
    /// These three are as a report counts them, if it is encoded.
    pub rows: u64,
    pub bytes: u64,
    pub fingerprint: u64,
}

/// What one shard's part holds. It is stored.
#[derive(Default, Serialize, Deserialize)]
pub struct Manifest {
    pub segments: Vec<(RouteId, Segment)>,
    /// Each with its table.
    pub reached: Vec<(String, String)>,
    /// By table, under `allowErrors`.
    pub failures: BTreeMap<String, String>,
    pub notes: Vec<String>,
}

/// The parts of all shards, for the one that commits.
#[derive(Default)]
pub struct Gathered {
    /// By output.
    pub stores: Vec<Arc<dyn PartStore>>,
    /// In the order of their rows.
    pub segments: BTreeMap<RouteId, Vec<Segment>>,
    /// By source: the splits that no part has, and what the parts reached.
    pub rest: BTreeMap<usize, (Vec<Split>, Portion)>,
    /// By source and table.
    pub failures: BTreeMap<(usize, String), String>,
}

pub struct SegmentWriter {
    store: Arc<dyn PartStore>,
    encoder: Box<dyn BlockEncoder>,
    pub segment: Segment,
    sending: JoinSet<Result<()>>,
}

pub fn unique_name() -> String {
    format!("{:016x}", xxh3_64(Uuid::new_v4().as_bytes()))
}

fn shape(schema: &Schema) -> u64 {
    xxh3_64(format!("{:?}", schema.fields()).as_bytes())
}

/// A block that is gone has to be read from its source again.
pub async fn get(store: &dyn PartStore, name: &str) -> Result<Bytes> {
    let block = store.get(name).await.context("cannot read the rows that were staged")?;
    note_movement();
    Ok(block.ok_or_else(|| Error::Outdated("some rows that were staged are gone".into()))?)
}

/// `stores` has one for each output.
pub async fn create(stores: &[Arc<dyn PartStore>]) -> Result<()> {
    for store in distinct(stores) {
        store.create().await?;
    }
    Ok(())
}

pub async fn remove(stores: &[Arc<dyn PartStore>]) -> Result<()> {
    for store in distinct(stores) {
        store.remove().await?;
    }
    Ok(())
}

fn distinct(stores: &[Arc<dyn PartStore>]) -> impl Iterator<Item = &Arc<dyn PartStore>> {
    let is_first =
        move |(index, store): &(usize, &Arc<_>)| !stores[..*index].iter().any(|other| Arc::ptr_eq(other, store));
    stores.iter().enumerate().filter(is_first).map(|(_, store)| store)
}

impl Segment {
    /// Whether its rows have these columns.
    pub fn fits(&self, schema: &Schema) -> bool {
        self.shape == shape(schema)
    }

    /// The next is fetched while one is used.
    pub fn read(&self, store: Arc<dyn PartStore>) -> impl Stream<Item = Result<Bytes>> + Unpin + use<> {
        let names = Vec::from_iter((0..self.blocks).map(|number| self.block_name(number)));
        let fetch = move |name: String| {
            let store = store.clone();
            tokio::spawn(async move { get(&*store, &name).await })
        };
        stream::iter(names).map(fetch).buffered(BLOCKS_AT_ONCE).map(|fetched| fetched?)
    }

    fn block_name(&self, number: u64) -> String {
        format!("{}-{number}", self.name)
    }
}

impl SegmentWriter {
    /// With no encoder of the destination's, the rows stay Arrow's.
    pub fn new(store: Arc<dyn PartStore>, schema: &Schema, encoder: Option<Box<dyn BlockEncoder>>) -> SegmentWriter {
        let segment =
            Segment { name: unique_name(), is_encoded: encoder.is_some(), shape: shape(schema), ..Segment::default() };
        let encoder = encoder.unwrap_or_else(|| Box::<ArrowBlocks>::default());
        SegmentWriter { store, encoder, segment, sending: JoinSet::new() }
    }

    /// Gives their size in bytes.
    pub async fn push(&mut self, rows: &RecordBatch, source_rows: usize) -> Result<usize> {
        self.segment.source_rows += source_rows as u64;
        if rows.num_rows() == 0 {
            return Ok(0);
        }
        let (size, block) = self.encoder.push(rows)?;
        self.segment.rows += rows.num_rows() as u64;
        self.segment.bytes += size as u64;
        self.send(block).await.map(|()| size)
    }

    /// Afterwards its rows are durable.
    pub async fn finish(mut self) -> Result<Segment> {
        let block = self.encoder.flush()?;
        self.send(block).await?;
        self.wait(0).await.map(|()| self.segment)
    }

    async fn send(&mut self, block: Option<Bytes>) -> Result<()> {
        let Some(block) = block else { return Ok(()) };
        self.wait(BLOCKS_AT_ONCE - 1).await?;
        let store = self.store.clone();
        let name = self.segment.block_name(self.segment.blocks);
        self.segment.blocks += 1;
        self.sending.spawn(async move { store.put(&name, block).await });
        Ok(())
    }

    async fn wait(&mut self, left: usize) -> Result<()> {
        while self.sending.len() > left {
            self.sending.join_next().await.transpose()?.transpose().context("cannot stage rows")?;
            note_movement();
        }
        Ok(())
    }
}
