//! `mask: hash`. What it gives is stored, and joined on across tables and Transforms.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::{Array, ArrayRef, builder::StringBuilder, cast::AsArray};
use arrow_schema::Field;
use datakit_api::SyncOptions;
use datakit_connector::{Environment, plain, types};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

const DIGITS: usize = 64;

#[derive(Clone)]
pub struct HashKey(Hmac<Sha256>);

impl HashKey {
    /// None unless the Transform has `hashKey`.
    pub fn of(options: &SyncOptions, environment: &Environment) -> Result<Option<HashKey>> {
        let Some(name) = options.hash_key_variable() else { return Ok(None) };
        let key = environment.get(name).filter(|key| !key.is_empty()).with_context(|| {
            format!("cloudquery.hashKey: ${{{name}}} has no value; give {name} in spec.env, or with --from, export it")
        })?;
        Ok(Some(HashKey(Hmac::new_from_slice(key.as_bytes())?)))
    }

    /// It differs from that of another key, and tells no more of this one than any hash does.
    pub fn fingerprint(&self) -> String {
        hex::encode(&self.digest("datakit key")[..8])
    }

    /// Of each value's canonical text. Null stays null.
    pub fn column(&self, field: &Field, values: &ArrayRef) -> Result<ArrayRef> {
        let texts = plain::text_of_column(field, values)?;
        let (is_padded, is_number) =
            (types::is_padded(field), ["decimal", "float", "double"].contains(&types::name(field)));
        let mut hashes = StringBuilder::with_capacity(texts.len(), texts.len() * DIGITS);
        let mut digits = [0; DIGITS];
        for text in texts.as_string::<i32>() {
            match text {
                Some(text) => {
                    let text = match text {
                        _ if is_padded => text.trim_end_matches(' '),
                        _ if is_number => without_scale(text),
                        _ => text,
                    };
                    hex::encode_to_slice(self.digest(text), &mut digits)?;
                    hashes.append_value(str::from_utf8(&digits)?);
                }
                None => hashes.append_null(),
            }
        }
        Ok(Arc::new(hashes.finish()))
    }

    fn digest(&self, text: &str) -> [u8; DIGITS / 2] {
        self.0.clone().chain_update(text).finalize().into_bytes().into()
    }
}

/// 42.00 is 42, in a column of any type.
fn without_scale(number: &str) -> &str {
    match number.split_once('.') {
        Some((_, fraction)) if !fraction.contains(['e', 'E']) => number.trim_end_matches('0').trim_end_matches('.'),
        _ => number,
    }
}
