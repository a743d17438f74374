//! The answer to one gRPC call: its messages, and then its status.

use std::marker::PhantomData;

use http_body_util::BodyExt;
use hyper::{
    Response, StatusCode,
    body::{Body, Incoming},
};
use prost::{Message, bytes::Bytes};
use tonic::{Code, Status};

use super::framing::Assembler;

pub struct Responses<M, B = Incoming> {
    body: B,
    chunk: Bytes,
    assembler: Assembler,
    /// How the plugin ended the call, once it has.
    status: Option<Status>,
    message: PhantomData<fn() -> M>,
}

impl<M: Message + Default, B: Body<Data = Bytes, Error: Into<tower::BoxError>> + Unpin> Responses<M, B> {
    pub fn new(response: Response<B>) -> Self {
        // A call with no messages has its status among the headers.
        let status = Status::from_header_map(response.headers()).or_else(|| {
            let code = response.status();
            (code != StatusCode::OK).then(|| Status::unknown(format!("it answered HTTP {code}, which is not gRPC")))
        });
        let (body, assembler) = (response.into_body(), Assembler::default());
        Responses { body, chunk: Bytes::new(), assembler, status, message: PhantomData }
    }

    /// `None` only once the plugin has said that the call succeeded. Dropping the future loses nothing.
    pub async fn message(&mut self) -> Result<Option<M>, Status> {
        loop {
            if let Some(bytes) = self.assembler.take(&mut self.chunk)? {
                return M::decode(bytes).map(Some).map_err(|error| Status::internal(error.to_string()));
            }
            match &self.status {
                Some(status) if status.code() != Code::Ok => return Err(status.clone()),
                Some(_) if self.assembler.is_midway() => return Err(Status::internal("its last message is cut short")),
                Some(_) => return Ok(None),
                None => {}
            }
            let frame = self.body.frame().await.ok_or_else(|| Status::unknown("it ended the call with no status"))?;
            match frame.map_err(|error| Status::from_error(error.into()))?.into_data() {
                Ok(chunk) => self.chunk = chunk,
                Err(frame) => self.status = frame.trailers_ref().and_then(Status::from_header_map),
            }
        }
    }

    pub async fn all(mut self) -> Result<Vec<M>, Status> {
        let mut messages = Vec::new();
        while let Some(message) = self.message().await? {
            messages.push(message);
        }
        Ok(messages)
    }

    pub async fn only(self) -> Result<M, Status> {
        self.all().await?.into_iter().next().ok_or_else(|| Status::internal("it ended the call with no answer"))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use http_body_util::StreamBody;
    use hyper::{HeaderMap, body::Frame};

    use super::*;

    const SEVEN: &[u8] = &[0, 0, 0, 0, 2, 8, 7];

    fn status(code: &str) -> HeaderMap {
        let pairs = [("grpc-status", code), ("grpc-message", "no%20such%20table")];
        pairs.into_iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    fn read(http: u16, headers: HeaderMap, data: &'static [u8], end: Option<HeaderMap>) -> Result<Vec<u32>, String> {
        let frames = [Frame::data(Bytes::from(data))].into_iter().chain(end.map(Frame::trailers));
        let mut response = Response::new(StreamBody::new(futures::stream::iter(frames.map(Ok::<_, Status>))));
        (*response.status_mut(), *response.headers_mut()) = (http.try_into().unwrap(), headers);
        Responses::new(response).all().now_or_never().unwrap().map_err(|status| status.message().into())
    }

    #[test]
    fn only_whole_messages_and_a_good_status_are_a_success() {
        let none = HeaderMap::new;
        assert_eq!(read(200, none(), SEVEN, Some(status("0"))), Ok(vec![7]));
        assert_eq!(read(200, status("0"), &[], None), Ok(vec![]));
        for (outcome, why) in [
            (read(200, none(), SEVEN, Some(status("5"))), "no such table"),
            (read(200, status("5"), &[], None), "no such table"),
            (read(200, none(), &SEVEN[..6], Some(status("5"))), "no such table"),
            (read(200, none(), &SEVEN[..6], Some(status("0"))), "cut short"),
            (read(200, none(), &SEVEN[..2], Some(status("0"))), "cut short"),
            (read(200, none(), SEVEN, None), "no status"),
            (read(200, none(), SEVEN, Some(none())), "no status"),
            (read(200, none(), &[0, 0, 0, 0, 1, 8], Some(status("0"))), "decode"),
            (read(404, none(), b"<html>", None), "HTTP 404"),
        ] {
            assert!(outcome.as_ref().is_err_and(|error| error.contains(why)), "{outcome:?} for {why}");
        }
    }
}
