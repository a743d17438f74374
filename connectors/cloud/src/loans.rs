//! Credentials that a catalog or a profile hands out for a while.

use std::{fmt, sync::Arc};

use anyhow::Result;
use async_trait::async_trait;
use object_store::CredentialProvider;

/// A token or a signature is only a `secret`.
#[derive(Clone, Default)]
pub struct Loan {
    /// The id of an access key.
    pub key_id: String,
    /// Its secret.
    pub secret: String,
    /// The token of its session.
    pub session: Option<String>,
}

/// Renews its credentials when they are due.
#[async_trait]
pub trait Lender: Send + Sync {
    /// It is asked for each request.
    async fn lend(&self) -> Result<Loan>;
}

/// In the form that one cloud's client takes.
pub struct Borrowed<T>(pub Arc<dyn Lender>, pub fn(Loan) -> T);

impl<T> fmt::Debug for Borrowed<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("borrowed credentials")
    }
}

#[async_trait]
impl<T: Send + Sync> CredentialProvider for Borrowed<T> {
    type Credential = T;

    async fn get_credential(&self) -> object_store::Result<Arc<T>> {
        let loan = self.0.lend().await;
        let loan = loan.map_err(|error| object_store::Error::Generic {
            store: "credentials",
            source: format!("{error:#}").into(),
        })?;
        Ok(Arc::new(self.1(loan)))
    }
}
