//! Tests the speaker over loopback, against another speaker and against a scripted neighbour.

mod reload;
mod security;
mod sessions;

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpStream};
use std::time::Duration;

use floodwall_bgp::ConnectionSide::Dialled;
use floodwall_bgp::{
    FsmState, NeighborConfig, NeighborFsm, PathAttributes, SessionError, SessionEvent, SessionInfo,
};
use floodwall_flowspec::{Family, Nlri};
use socket2::{Domain, Socket, Type};
use tokio::runtime::Runtime;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(20);
const LOCALHOST: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn config(id: u8, passive: bool, hold_time: u16) -> NeighborConfig {
    let families = [Family::Flow4].into_iter().collect();
    NeighborConfig {
        hold_time,
        passive,
        ..NeighborConfig::new(65000, Ipv4Addr::new(192, 0, 2, id), 65000, families)
    }
}

fn settings(address: impl Into<SocketAddr>, session: NeighborConfig) -> SessionSettings {
    SessionSettings {
        address: address.into(),
        local_address: None,
        password: None,
        ttl_security: None,
        session,
    }
}

fn loopback(host: u8) -> IpAddr {
    [127, 0, 0, host].into()
}

/// The settings of a passive neighbour at `address`.
fn passive(address: IpAddr) -> SessionSettings {
    settings((address, 1), config(1, true, 90))
}

fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn host_rule(number: u32) -> Nlri {
    let [a, b, c, d] = number.to_be_bytes();
    Nlri::parse(Family::Flow4, &[6, 1, 32, a, b, c, d]).unwrap()
}

fn unpack(batch: EventBatch) -> impl Iterator<Item = (IpAddr, NeighborEvent)> {
    std::iter::repeat(batch.neighbor).zip(batch.events)
}

/// A speaker with a runtime of its own, and a queue with room for one batch.
struct Host {
    speaker: Speaker,
    /// The address of its first listener.
    address: SocketAddr,
    queue: mpsc::Receiver<EventBatch>,
    /// Events that were taken from the queue, but not yet checked by the test.
    pending: VecDeque<(IpAddr, NeighborEvent)>,
    runtime: Runtime,
}

impl Host {
    fn start(listen: IpAddr, neighbors: Vec<SessionSettings>) -> Self {
        Self::start_at(Some(&[(listen, 0).into()]), neighbors)
    }

    fn start_at(listen: Option<&[SocketAddr]>, neighbors: Vec<SessionSettings>) -> Self {
        let runtime = Runtime::new().unwrap();
        let _entered = runtime.enter();
        let (sender, queue) = mpsc::channel(1);
        let speaker = Speaker::start(
            Speaker::bind(listen, neighbors, &PortBinder::default()).unwrap(),
            sender,
            DisabledNeighbors::default(),
        );
        Self {
            address: speaker.listeners[0].address,
            speaker,
            queue,
            pending: VecDeque::new(),
            runtime,
        }
    }

    fn passive(hold_time: u16) -> Self {
        let neighbor = settings((LOCALHOST, 1), config(1, true, hold_time));
        Self::start(LOCALHOST, vec![neighbor])
    }

    fn prepare(
        &self,
        listen: &[SocketAddr],
        neighbors: Vec<SessionSettings>,
    ) -> anyhow::Result<PreparedConfig> {
        let _entered = self.runtime.enter();
        self.speaker
            .prepare(Some(listen), neighbors, &PortBinder::default())
    }

    fn apply(&mut self, prepared: PreparedConfig) -> NeighborChanges {
        let drain = async {
            while let Some(batch) = self.queue.recv().await {
                self.pending.extend(unpack(batch));
            }
        };
        self.runtime.block_on(async {
            tokio::select! {
                changes = self.speaker.apply(prepared) => changes,
                () = drain => panic!("the queue was closed"),
            }
        })
    }

    fn reload(&mut self, neighbors: Vec<SessionSettings>) -> NeighborChanges {
        self.apply(self.prepare(&[self.address], neighbors).unwrap())
    }

    fn next(&mut self) -> (IpAddr, NeighborEvent) {
        if self.pending.is_empty() {
            let next = async { tokio::time::timeout(TIMEOUT, self.queue.recv()).await };
            let batch = self.runtime.block_on(next).unwrap().unwrap();
            self.pending.extend(unpack(batch));
        }
        self.pending.pop_front().unwrap()
    }

    fn next_session_event(&mut self) -> SessionEvent {
        match self.next().1 {
            NeighborEvent::Session(event) => event,
            other => panic!("{other:?}"),
        }
    }

    fn wait_for<T>(&mut self, mut pick: impl FnMut(NeighborEvent) -> Option<T>) -> T {
        loop {
            if let Some(found) = pick(self.next().1) {
                return found;
            }
        }
    }

    fn wait_for_up(&mut self) -> (SessionInfo, Outbox) {
        self.wait_for(|event| match event {
            NeighborEvent::Up(session, outbox) => Some((session, outbox)),
            _ => None,
        })
    }

    fn accept_session(&mut self, from: IpAddr) -> Remote {
        self.accept_session_on(Remote::socket(from))
    }

    /// Brings up a session that `socket` dials, and takes its `Up` event from the queue.
    fn accept_session_on(&mut self, socket: Socket) -> Remote {
        let remote = Remote::connect(socket, self.address).handshake();
        self.wait_for_up();
        remote
    }

    fn wait_for_down(&mut self) -> SessionError {
        self.wait_for(|event| match event {
            NeighborEvent::Session(SessionEvent::Down(error)) => Some(error),
            _ => None,
        })
    }

    fn status(&self) -> NeighborStatus {
        self.speaker.monitor().neighbors().remove(0)
    }

    fn shut_down(self, reason: StopReason) {
        self.runtime.block_on(self.speaker.shutdown(reason));
    }
}

/// A neighbour that does only what the test tells it to. It offers graceful restart.
struct Remote {
    fsm: NeighborFsm,
    stream: TcpStream,
}

impl Remote {
    fn socket(from: IpAddr) -> Socket {
        let from = SocketAddr::new(from, 0);
        let socket = Socket::new(Domain::for_address(from), Type::STREAM, None).unwrap();
        socket.bind(&from.into()).unwrap();
        socket
    }

    fn connect(socket: Socket, to: SocketAddr) -> Self {
        socket.connect_timeout(&to.into(), TIMEOUT).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let config = NeighborConfig {
            restart_time: Some(120),
            ..config(2, false, 90)
        };
        let mut fsm = NeighborFsm::new(config, Instant::now(), 0);
        fsm.handle_dialled(Instant::now());
        Self {
            fsm,
            stream: socket.into(),
        }
    }

    fn dial(host: &Host) -> Self {
        Self::connect(Self::socket(LOCALHOST), host.address)
    }

    fn establish(host: &Host) -> Self {
        Self::dial(host).handshake()
    }

    fn establish_from(from: IpAddr, to: SocketAddr) -> Self {
        Self::connect(Self::socket(from), to).handshake()
    }

    fn handshake(mut self) -> Self {
        assert!(matches!(self.event(), SessionEvent::Up(_)));
        self.flush();
        self
    }

    fn event(&mut self) -> SessionEvent {
        loop {
            if let Some(event) = self.fsm.poll_event() {
                return event;
            }
            self.flush();
            self.read();
        }
    }

    /// Whether the host closes the connection without sending anything more.
    fn is_closed(&mut self) -> bool {
        match self.stream.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
        }
    }

    fn flush(&mut self) {
        let output = self.fsm.output(Dialled);
        self.stream.write_all(output).unwrap();
        self.fsm
            .handle_written(Instant::now(), Dialled, output.len());
    }

    fn read(&mut self) {
        let mut buffer = [0; 4096];
        let count = self.stream.read(&mut buffer).unwrap();
        assert!(count > 0, "the host closed the connection");
        self.fsm
            .handle_input(Instant::now(), Dialled, &buffer[..count]);
    }

    fn announce(&mut self, rules: &[Nlri]) {
        let (now, attributes) = (Instant::now(), PathAttributes::default());
        self.fsm.announce(now, &attributes, rules).unwrap();
        self.flush();
    }

    fn notification(&mut self) -> (u8, u8) {
        loop {
            match self.fsm.last_error() {
                Some(SessionError::Received(got)) => return (got.code, got.subcode),
                Some(other) => panic!("{other}"),
                None => self.read(),
            }
        }
    }
}
