//! One neighbour's sockets, and moving bytes between them and its state machine.

use std::io;
use std::net::Shutdown;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use floodwall_bgp::{ConnectionSide, NeighborFsm};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::{SessionSettings, socket};

/// The most that is read at once, and so about the most that a backlog comes from.
const READ_SIZE: usize = 64 * 1024;
/// How many closed connections may be saying farewell at once; more are just dropped.
const MAX_CLOSING: usize = 16;

type Dialling = Pin<Box<dyn Future<Output = Result<TcpStream, String>> + Send>>;

struct Link {
    stream: TcpStream,
    write_error: Option<io::Error>,
}

impl From<TcpStream> for Link {
    fn from(stream: TcpStream) -> Self {
        Self {
            stream,
            write_error: None,
        }
    }
}

#[derive(Default)]
pub struct Connections {
    streams: [Option<Link>; 2],
    dialling: Option<Dialling>,
    closing: JoinSet<()>,
    buffer: Vec<u8>,
}

impl Connections {
    pub fn dial(&mut self, settings: &SessionSettings) {
        self.dialling = Some(Box::pin(socket::dial(settings.clone())));
    }

    /// Takes the connection that the neighbour dialled.
    pub fn adopt(&mut self, stream: TcpStream) {
        self.streams[ConnectionSide::Accepted as usize] = Some(stream.into());
    }

    /// Closes a connection, or gives up the dial.
    pub fn close(&mut self, side: ConnectionSide, farewell: Vec<u8>) {
        match self.streams[side as usize].take() {
            Some(link) => self.dismiss(link.stream, farewell),
            None => self.dialling = None,
        }
    }

    /// Writes `farewell` and closes, in the background.
    pub fn dismiss(&mut self, stream: TcpStream, farewell: Vec<u8>) {
        while self.closing.try_join_next().is_some() {}
        if !farewell.is_empty() && self.closing.len() < MAX_CLOSING {
            self.closing.spawn(socket::close(stream, farewell));
        }
    }

    /// Waits for the farewells.
    pub async fn closed(&mut self) {
        while self.closing.join_next().await.is_some() {}
    }

    /// Gives every socket one turn, and is ready if any of them got anywhere.
    pub fn poll(
        &mut self,
        context: &mut Context,
        neighbor: &mut NeighborFsm,
        reading: bool,
    ) -> Poll<()> {
        let mut progress = self.poll_dial(context, neighbor).is_ready();
        for side in ConnectionSide::BOTH {
            let read = reading && self.poll_read(context, neighbor, side).is_ready();
            let written = self.poll_write(context, neighbor, side).is_ready();
            progress |= read || written;
        }
        if progress {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    fn poll_dial(&mut self, context: &mut Context, neighbor: &mut NeighborFsm) -> Poll<()> {
        let Some(dialling) = &mut self.dialling else {
            return Poll::Pending;
        };
        let result = ready!(dialling.as_mut().poll(context));
        self.dialling = None;
        match result {
            Ok(stream) => {
                neighbor.handle_dialled(Instant::now());
                self.streams[ConnectionSide::Dialled as usize] = Some(stream.into());
            }
            Err(reason) => neighbor.handle_closed(Instant::now(), ConnectionSide::Dialled, reason),
        }
        Poll::Ready(())
    }

    fn poll_read(
        &mut self,
        context: &mut Context,
        neighbor: &mut NeighborFsm,
        side: ConnectionSide,
    ) -> Poll<()> {
        let Some(Link {
            stream,
            write_error,
        }) = &mut self.streams[side as usize]
        else {
            return Poll::Pending;
        };
        self.buffer.resize(READ_SIZE, 0);
        let mut buffer = ReadBuf::new(&mut self.buffer);
        let result = ready!(Pin::new(stream).poll_read(context, &mut buffer));
        match (result, buffer.filled()) {
            (Ok(()), []) => lose(neighbor, side, write_error.as_ref()),
            (Ok(()), bytes) => neighbor.handle_input(Instant::now(), side, bytes),
            (Err(error), _) => lose(neighbor, side, Some(&error)),
        }
        Poll::Ready(())
    }

    fn poll_write(
        &mut self,
        context: &mut Context,
        neighbor: &mut NeighborFsm,
        side: ConnectionSide,
    ) -> Poll<()> {
        let output = neighbor.output(side);
        let (
            Some(Link {
                stream,
                write_error: write_error @ None,
            }),
            [_, ..],
        ) = (&mut self.streams[side as usize], output)
        else {
            return Poll::Pending;
        };
        match ready!(Pin::new(&mut *stream).poll_write(context, output)) {
            Ok(count) => neighbor.handle_written(Instant::now(), side, count),
            // A NOTIFICATION that went unread would make a shutdown look like a graceful restart.
            // So reading goes on, and it is the end of that which ends the session.
            Err(error) => {
                _ = SockRef::from(&*stream).shutdown(Shutdown::Both);
                *write_error = Some(error);
            }
        }
        Poll::Ready(())
    }
}

fn lose(neighbor: &mut NeighborFsm, side: ConnectionSide, error: Option<&io::Error>) {
    let reason = match error {
        None => "the neighbour closed the connection".into(),
        Some(error) => format!("the connection broke: {error}"),
    };
    neighbor.handle_closed(Instant::now(), side, reason);
}
