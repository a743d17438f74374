//! The rows of a query, as they are in a binary `COPY`.
//!
//! The server sets aside a kilobyte for each value that it sends in binary, but not for text. Asking for text columns
//! as text gives the same bytes, and saves it a fifth of its time on a mixed table. Neither `COPY` nor the driver can
//! choose a format for each column, so the query is sent here, on the driver's stream.

use anyhow::{Context, Result, anyhow, bail};
use bytes::BytesMut;
use postgres_protocol::{IsNull, message::frontend};
use tokio::io::AsyncWriteExt;

use crate::{
    connection::Connection,
    copy_format::MALFORMED,
    lending::Loan,
    messages::Messages,
    server_error::{Lost, ServerError},
    types::Form,
};

const TEXT: i16 = 0;
const BINARY: i16 = 1;

/// Dropping it before its end cuts the connection.
pub struct Rows {
    /// None after the end.
    loan: Option<Loan>,
    messages: Messages,
    /// The server has taken the query, so what follows is its answer and not that of a statement of the driver's.
    is_bound: bool,
}

impl Connection {
    /// `parameters` are in binary, and `forms` are those of the columns. Nothing else may be using the connection.
    pub async fn select(&self, query: &str, parameters: &[&[u8]], forms: &[Form]) -> Result<Rows> {
        let request = request(query, parameters, forms)?;
        // The driver may still be closing an earlier statement.
        self.run("").await?;
        let mut loan = self.lender.lend().context(Lost)?;
        let sending = async {
            loan.stream.write_all(&request).await?;
            loan.stream.flush().await
        };
        self.liveness.guard(sending, &|| None).await.context(Lost)?.context(Lost)?;
        Ok(Rows { loan: Some(loan), messages: Messages::new(self.liveness.clone()), is_bound: false })
    }

    /// The cells of a query that gives one row, without their count.
    pub async fn select_cells(&self, query: &str, parameters: &[&[u8]], forms: &[Form]) -> Result<Vec<u8>> {
        let mut rows = self.select(query, parameters, forms).await?;
        let cells = rows.next().await?.and_then(|row| row.get(2..)).context(MALFORMED)?.to_vec();
        match rows.next().await? {
            None => Ok(cells),
            Some(_) => bail!(MALFORMED),
        }
    }
}

impl Rows {
    /// A count of cells, then each with its length. None only once the server has said that it sent every row.
    #[inline]
    pub async fn next(&mut self) -> Result<Option<&[u8]>> {
        let (mut is_complete, mut error) = (false, None);
        loop {
            let loan = self.loan.as_mut().context("the rows have ended")?;
            match self.messages.next(&mut loan.stream).await {
                Ok(b'D') if self.is_bound && !is_complete && error.is_none() => return Ok(Some(self.messages.body())),
                Ok(b'2') => self.is_bound = true,
                Ok(b'C') if self.is_bound => is_complete = true,
                Ok(b'E') => error = Some(ServerError::parse(self.messages.body()).into()),
                // Parsed, a notice, a changed setting, a notification.
                Ok(b'1' | b'N' | b'S' | b'A') => {}
                Ok(b'Z') if is_complete || error.is_some() => {
                    // An idle server speaks only to say that it is closing the connection.
                    if let Some(loan) = self.loan.take().filter(|_| !self.messages.has_more()) {
                        loan.give_back();
                    }
                    return error.map_or(Ok(None), Err);
                }
                other => {
                    self.loan = None;
                    let failure = other.map_or_else(|it| anyhow!(it).context(Lost), |_| anyhow!(MALFORMED));
                    return Err(error.unwrap_or(failure));
                }
            }
        }
    }

    /// Reads to the end, so that the connection can be used again.
    pub async fn discard(mut self) {
        while let Ok(Some(_)) = self.next().await {}
    }
}

fn request(query: &str, parameters: &[&[u8]], forms: &[Form]) -> Result<BytesMut> {
    let formats = forms.iter().map(|form| if *form == Form::Text { TEXT } else { BINARY });
    let put = |value: &&[u8], out: &mut BytesMut| {
        out.extend_from_slice(value);
        Ok(IsNull::No)
    };
    let mut out = BytesMut::new();
    frontend::parse("", query, [], &mut out)?;
    frontend::bind("", "", [BINARY], parameters, put, formats, &mut out).ok().context("a query is too large")?;
    frontend::execute("", 0, &mut out)?;
    frontend::sync(&mut out);
    Ok(out)
}
