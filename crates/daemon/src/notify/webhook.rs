//! Posts a message to a webhook, signed as Standard Webhooks specifies.
//!
//! No error quotes the URL or the answer's body, which may repeat the URL.

use std::io;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use floodwall_client::connect;
use hyper::StatusCode;
use ring::hmac;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::Failure;
use super::message::Message;
use crate::config::Webhook;
use crate::model::Time;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 128;

/// The parts of a response that matter.
struct Answer {
    status: StatusCode,
    retry_after: Duration,
}

/// Makes one attempt, which takes at most `limit`.
pub async fn post(webhook: &Webhook, message: &Message, limit: Duration) -> Result<(), Failure> {
    let exchange = async {
        let stream = connect(&webhook.url.0, webhook.roots.as_ref(), limit).await;
        let mut stream = stream.map_err(|error| error.to_string())?;
        let sent = stream.write_all(request(webhook, message).as_bytes()).await;
        let sent = sent.and(stream.flush().await);
        // A server may answer and close before it has read the whole request.
        (read_answer(&mut stream).await)
            .map_err(|error| format!("the server gave no answer: {}", sent.err().unwrap_or(error)))
    };
    let answer = timeout(limit, exchange).await;
    let answer = answer.unwrap_or_else(|_| Err(format!("there was no answer in {limit:?}")));
    let Answer {
        status,
        retry_after,
    } = answer.map_err(|cause| Failure {
        cause,
        retry_after: Some(Duration::ZERO),
    })?;
    let (remark, may_pass) = match status.as_u16() {
        200..300 => return Ok(()),
        300..400 => (", and redirects are not followed", false),
        code => ("", matches!(code, 408 | 429 | 500..)),
    };
    Err(Failure {
        cause: format!("the server answered {status}{remark}"),
        retry_after: may_pass.then_some(retry_after),
    })
}

fn request(webhook: &Webhook, Message { id, body, .. }: &Message) -> String {
    let (url, timestamp) = (&webhook.url.0, Time::now().0 / 1000);
    let signature = (webhook.key.as_ref()).map(|key| sign(&key.0, id, timestamp, body));
    let agent = concat!("floodwall/", env!("CARGO_PKG_VERSION"));
    let headers = [
        ("Host", Some(url.authority.clone())),
        ("User-Agent", Some(agent.into())),
        ("Connection", Some("close".into())),
        ("Content-Type", Some("application/json".into())),
        ("Content-Length", Some(body.len().to_string())),
        (
            "Authorization",
            webhook.authorization.clone().map(|it| it.0),
        ),
        ("webhook-id", Some(id.clone())),
        ("webhook-timestamp", Some(timestamp.to_string())),
        ("webhook-signature", signature),
    ];
    let lines = (headers.into_iter()).filter_map(|(name, it)| Some(format!("{name}: {}\r\n", it?)));
    let (path, head) = (&url.path, String::from_iter(lines));
    format!("POST {path} HTTP/1.1\r\n{head}\r\n{body}")
}

fn sign(key: &[u8], id: &str, timestamp: i64, body: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, key);
    let tag = hmac::sign(&key, format!("{id}.{timestamp}.{body}").as_bytes());
    format!("v1,{}", BASE64_STANDARD.encode(tag))
}

/// Reads the head of the final response, past any with a status of 1xx.
async fn read_answer(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Answer> {
    let (mut bytes, mut start) = (Vec::with_capacity(4096), 0);
    loop {
        match parse_head(&bytes[start..])? {
            Some((answer, length)) if answer.status.is_informational() => start += length,
            Some((answer, _)) => return Ok(answer),
            None if bytes.len() > MAX_HEAD_BYTES => {
                return Err(io::Error::other("its headers are too long"));
            }
            None if stream.read_buf(&mut bytes).await? == 0 => {
                return Err(io::Error::other("it closed the connection"));
            }
            None => {}
        }
    }
}

/// Returns the head that `bytes` begin with and its length, or `None` if it is incomplete.
fn parse_head(bytes: &[u8]) -> io::Result<Option<(Answer, usize)>> {
    let not_http = || io::Error::other("what it sent is not HTTP");
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(length) = response.parse(bytes).map_err(|_| not_http())? else {
        return Ok(None);
    };
    let status = StatusCode::from_u16(response.code.unwrap_or(0)).map_err(|_| not_http())?;
    let seconds = (response.headers.iter())
        .find(|header| header.name.eq_ignore_ascii_case("retry-after"))
        .and_then(|header| str::from_utf8(header.value).ok()?.parse().ok());
    let answer = Answer {
        status,
        retry_after: Duration::from_secs(seconds.unwrap_or(0)),
    };
    Ok(Some((answer, length)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_is_that_of_the_standard_webhooks_test_vector() {
        let key = BASE64_STANDARD.decode("MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw");
        let (id, body) = ("msg_p5jXN8AQM9LWM0D4loKWxJek", r#"{"test": 2432232314}"#);
        assert_eq!(
            sign(&key.unwrap(), id, 1_614_265_330, body),
            "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="
        );
    }

    #[tokio::test]
    async fn only_a_whole_final_head_is_an_answer() {
        let read = async |text: &str| match read_answer(&mut text.as_bytes()).await {
            Ok(answer) => format!("{} {:?}", answer.status.as_u16(), answer.retry_after),
            Err(error) => error.to_string(),
        };
        let interim = "HTTP/1.1 100 Continue\r\n\r\n";
        let busy = format!("{interim}HTTP/1.1 429 Slow\r\nretry-AFTER: 7\r\n\r\nbody");
        assert_eq!(read(&busy).await, "429 7s");
        assert_eq!(
            read("HTTP/1.0 200\r\nRetry-After: -1\r\n\r\n").await,
            "200 0ns"
        );
        assert_eq!(
            read("HTTP/1.1 200 OK\r\n").await,
            "it closed the connection"
        );
        assert_eq!(read("SSH-2.0\r\n").await, "what it sent is not HTTP");
        assert_eq!(
            read(&interim.repeat(10_000)).await,
            "its headers are too long"
        );
    }
}
