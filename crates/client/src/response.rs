//! Reads a response's body, whole or by lines, within a bound.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;

use crate::error::Error;

/// A JSON value, exactly as the daemon sent it.
pub struct Json(pub Bytes);

/// A response that is read line by line, as it arrives. Dropping it closes the connection.
pub struct JsonLines {
    body: Body,
    max_bytes: usize,
    unread: BytesMut,
    /// How many bytes at the start of `unread` are known to hold no newline.
    searched: usize,
}

/// A response's body, with the connection that it arrives on.
pub(crate) struct Body {
    pub incoming: Incoming,
    /// The daemon's socket or URL, for errors.
    pub place: Arc<str>,
    /// The task that drives the connection, which ends when this is dropped.
    pub _connection: JoinSet<hyper::Result<()>>,
}

impl Body {
    pub async fn read(mut self, max_bytes: usize) -> Result<Bytes, Error> {
        let mut whole = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            if whole.len() + chunk.len() > max_bytes {
                return Err(self.too_long("an answer", max_bytes));
            }
            whole.extend_from_slice(&chunk);
        }
        Ok(whole.into())
    }

    pub fn lines(self, max_bytes: usize) -> JsonLines {
        JsonLines {
            body: self,
            max_bytes,
            unread: BytesMut::new(),
            searched: 0,
        }
    }

    async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        let frame = self.incoming.frame().await.transpose();
        let frame = frame.map_err(|error| Error::broken(&self.place, &error))?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }

    fn too_long(&self, what: &str, max_bytes: usize) -> Error {
        let place = &self.place;
        Error::bad_answer(format!("{place} sent {what} of over {max_bytes} bytes"))
    }
}

impl Json {
    /// Deserializes the value.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let message = "the daemon's answer cannot be read: is it of another version?";
        serde_json::from_slice(&self.0)
            .map_err(|error| Error::bad_answer(format!("{message}: {error}")))
    }
}

impl JsonLines {
    /// Returns the next line without its newline, or `None` if the daemon has ended the stream.
    /// A connection that breaks is an error. Cancelling the call loses nothing.
    pub async fn next(&mut self) -> Result<Option<Json>, Error> {
        loop {
            let fresh = &self.unread[self.searched..];
            let newline = fresh.iter().position(|&octet| octet == b'\n');
            self.searched += newline.unwrap_or(fresh.len());
            if self.searched > self.max_bytes {
                return Err(self.body.too_long("a line", self.max_bytes));
            }
            if newline.is_some() {
                let end = std::mem::take(&mut self.searched);
                let line = self.unread.split_to(end + 1).freeze();
                return Ok(Some(Json(line.slice(..end))));
            }
            match self.body.chunk().await? {
                Some(chunk) => self.unread.extend_from_slice(&chunk),
                None if self.unread.is_empty() => return Ok(None),
                None => {
                    let message = format!("{} ended its answer inside a line", self.body.place);
                    return Err(Error::bad_answer(message));
                }
            }
        }
    }
}
