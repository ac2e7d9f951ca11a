//! One neighbour's sockets. They carry bytes to and from its state machine.

use std::io;
use std::net::{IpAddr, Shutdown};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use floodwall_bgp::{ConnectionSide as Side, NeighborFsm};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::{SessionSettings, socket};

/// The size of one read. It also bounds the backlog, since nothing is read while there is one.
const READ_SIZE: usize = 64 * 1024;
/// How many closing connections may be writing their final bytes at once. Any more are dropped.
const MAX_CLOSING: usize = 16;

type Dialling = Pin<Box<dyn Future<Output = Result<TcpStream, String>> + Send>>;

struct Connection {
    stream: TcpStream,
    write_error: Option<io::Error>,
}

#[derive(Default)]
pub struct Connections {
    streams: [Option<Connection>; 2],
    dialling: Option<Dialling>,
    closing: JoinSet<()>,
    buffer: Vec<u8>,
}

impl Connections {
    pub fn dial(&mut self, settings: &SessionSettings) {
        self.dialling = Some(Box::pin(socket::dial(settings.clone())));
    }

    pub fn insert(&mut self, side: Side, stream: TcpStream) {
        self.streams[side as usize] = Some(Connection {
            stream,
            write_error: None,
        });
    }

    /// Returns our address on an established session, which has closed any other connection.
    pub fn local_address(&self) -> Option<IpAddr> {
        let open = self.streams.iter().flatten().next()?;
        Some(open.stream.local_addr().ok()?.ip().to_canonical())
    }

    /// Closes a connection, or cancels the dial if it has not completed.
    pub fn close(&mut self, side: Side, final_bytes: Vec<u8>) {
        match self.streams[side as usize].take() {
            Some(open) => self.close_stream(open.stream, final_bytes),
            None => self.dialling = None,
        }
    }

    /// Writes `final_bytes` and closes the stream, in the background.
    pub fn close_stream(&mut self, stream: TcpStream, final_bytes: Vec<u8>) {
        while self.closing.try_join_next().is_some() {}
        if !final_bytes.is_empty() && self.closing.len() < MAX_CLOSING {
            self.closing.spawn(socket::close(stream, final_bytes));
        }
    }

    /// Waits until every closing connection has written its final bytes.
    pub async fn closed(&mut self) {
        while self.closing.join_next().await.is_some() {}
    }

    /// Polls every socket once, and is ready if any of them made progress.
    pub fn poll(&mut self, cx: &mut Context, fsm: &mut NeighborFsm, reading: bool) -> Poll<()> {
        let mut progress = self.poll_dial(cx, fsm).is_ready();
        for side in Side::BOTH {
            let read = reading && self.poll_read(cx, fsm, side).is_ready();
            let written = self.poll_write(cx, fsm, side).is_ready();
            progress |= read || written;
        }
        if progress {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    fn poll_dial(&mut self, cx: &mut Context, fsm: &mut NeighborFsm) -> Poll<()> {
        let Some(dialling) = &mut self.dialling else {
            return Poll::Pending;
        };
        let result = ready!(dialling.as_mut().poll(cx));
        self.dialling = None;
        match result {
            Ok(stream) => {
                fsm.handle_dialled(Instant::now());
                self.insert(Side::Dialled, stream);
            }
            Err(reason) => fsm.handle_closed(Instant::now(), Side::Dialled, reason),
        }
        Poll::Ready(())
    }

    fn poll_read(&mut self, cx: &mut Context, fsm: &mut NeighborFsm, side: Side) -> Poll<()> {
        let Some(open) = &mut self.streams[side as usize] else {
            return Poll::Pending;
        };
        self.buffer.resize(READ_SIZE, 0);
        let mut buffer = ReadBuf::new(&mut self.buffer);
        let result = ready!(Pin::new(&mut open.stream).poll_read(cx, &mut buffer));
        match (result, buffer.filled()) {
            (Ok(()), []) => report_closed(fsm, side, open.write_error.as_ref()),
            (Ok(()), bytes) => fsm.handle_input(Instant::now(), side, bytes),
            (Err(error), _) => report_closed(fsm, side, Some(&error)),
        }
        Poll::Ready(())
    }

    fn poll_write(&mut self, cx: &mut Context, fsm: &mut NeighborFsm, side: Side) -> Poll<()> {
        let output = fsm.output(side);
        let open = self.streams[side as usize].as_mut();
        let Some(open) = open.filter(|it| it.write_error.is_none() && !output.is_empty()) else {
            return Poll::Pending;
        };
        match ready!(Pin::new(&mut open.stream).poll_write(cx, output)) {
            Ok(count) => fsm.handle_written(Instant::now(), side, count),
            // An unread NOTIFICATION would make a shutdown look like a graceful restart. So the
            // session goes on reading, and ends when the input does.
            Err(error) => {
                _ = SockRef::from(&open.stream).shutdown(Shutdown::Both);
                open.write_error = Some(error);
            }
        }
        Poll::Ready(())
    }
}

fn report_closed(fsm: &mut NeighborFsm, side: Side, error: Option<&io::Error>) {
    let reason = match error {
        None => "the neighbour closed the connection".into(),
        Some(error) => format!("the connection broke: {error}"),
    };
    fsm.handle_closed(Instant::now(), side, reason);
}
