//! Drives one BGP state machine with messages that are written in hex, in virtual time.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use floodwall_bgp::ConnectionSide::Accepted;
use floodwall_bgp::{
    DraftExtensions, ErrorHandling, FamilySet, Message, NeighborConfig, NeighborFsm,
    PathAttributes, SendError, SessionEvent, SocketCommand, Update,
};
use floodwall_flowspec::{Family, Nlri};

/// ORIGIN and an empty AS_PATH.
pub const BASICS: &str = "40010100 400200";
/// The extended community for the drop action.
pub const DROP: &str = "c01008 8006000000000000";
/// The flow4 NLRI `dst 192.0.2.0/24`.
pub const RULE: &str = "050118c00002";
/// The multiprotocol capabilities for every family that we support.
pub const FAMILIES: &str = "010400010001 010400020001 010400010080 010400020080 \
                            010400010085 010400020085 010400010086 010400020086";

/// Decodes hex, ignoring spaces.
pub fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// Returns a message of type `code` with this body.
pub fn message(code: u8, body: &str) -> Vec<u8> {
    let length = 19 + bytes(body).len();
    bytes(&format!("{}{length:04x}{code:02x}{body}", "ff".repeat(16)))
}

/// Returns a KEEPALIVE.
pub fn keepalive() -> Vec<u8> {
    message(4, "")
}

/// Returns an OPEN. `head` is the version, AS, hold time and identifier.
pub fn open(head: &str, capabilities: &str) -> Vec<u8> {
    let length = bytes(capabilities).len();
    let body = format!("{head} {:02x} 02{length:02x} {capabilities}", length + 2);
    message(1, &body)
}

/// Returns an UPDATE that has only these attributes.
pub fn update(attributes: &str) -> Vec<u8> {
    let length = bytes(attributes).len();
    message(2, &format!("0000 {length:04x} {attributes}"))
}

/// Returns an MP_REACH_NLRI attribute with this value.
pub fn reach(value: &str) -> String {
    format!("900e{:04x} {value}", bytes(value).len())
}

/// Returns an MP_UNREACH_NLRI attribute with this value.
pub fn unreach(value: &str) -> String {
    format!("900f{:04x} {value}", bytes(value).len())
}

/// Returns an UPDATE that announces flow4 `rules`, with `others` as the remaining attributes.
pub fn announce(rules: &str, others: &str) -> Vec<u8> {
    let reach = reach(&format!("000185 00 00 {rules}"));
    update(&format!("{reach} {others}"))
}

/// Parses a flow4 NLRI.
pub fn flow4(text: &str) -> Nlri {
    Nlri::parse(Family::Flow4, &bytes(text)).unwrap()
}

/// Returns how each of an UPDATE's errors was handled.
pub fn error_handling(update: &Update) -> Vec<ErrorHandling> {
    update.errors.iter().map(|error| error.handling).collect()
}

/// Returns the rules that an UPDATE announces, in hex.
pub fn rules(update: &Update) -> Vec<String> {
    let rules = update.announced.iter().flat_map(|some| &some.rules);
    rules.map(Nlri::to_string).collect()
}

/// Returns the attributes of the rules that an UPDATE announces.
pub fn path(update: &Update) -> &PathAttributes {
    &update.announced.as_ref().unwrap().attributes
}

/// Decodes a stream of messages.
pub fn messages(mut bytes: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    while !bytes.is_empty() {
        let (message, rest) = Message::decode(bytes).unwrap();
        messages.push(message);
        bytes = rest;
    }
    messages
}

/// Returns an iBGP configuration in AS 65000 whose router ID ends in `id`.
pub fn config(id: u8) -> NeighborConfig {
    NeighborConfig::new(65000, Ipv4Addr::new(192, 0, 2, id), 65000, FamilySet::ALL)
}

/// Returns [`config`] for a speaker that never dials.
pub fn passive(id: u8) -> NeighborConfig {
    let mut config = config(id);
    config.passive = true;
    config
}

/// Returns a configuration with capability 239, attribute 255 and component 200.
pub fn drafts_config() -> NeighborConfig {
    let extensions = DraftExtensions {
        capability_bits: Some(239),
        redirect_attribute: Some(255),
        declared: [200].into_iter().collect(),
    };
    NeighborConfig {
        extensions,
        ..config(1)
    }
}

/// Returns an established session with [`drafts_config`].
pub fn with_drafts() -> ScriptedSession {
    ScriptedSession::established_with(drafts_config(), &format!("{FAMILIES} 41040000fde8"))
}

/// Decodes an UPDATE on a new iBGP session.
#[track_caller]
pub fn decode_internal(bytes: &[u8]) -> Update {
    ScriptedSession::internal().feed_update(bytes)
}

/// A state machine whose neighbour is played by the test.
pub struct ScriptedSession {
    /// The state machine under test.
    pub neighbor: NeighborFsm,
    /// The virtual time.
    pub now: Instant,
}

impl ScriptedSession {
    /// Returns a passive speaker that has accepted a connection, and has not yet written its OPEN.
    pub fn connected(mut config: NeighborConfig) -> Self {
        config.passive = true;
        let now = Instant::now();
        let mut neighbor = NeighborFsm::new(config, now, 1);
        neighbor.handle_accepted(now).unwrap();
        Self { neighbor, now }
    }

    /// Returns an established session whose neighbour offered these capabilities.
    pub fn established_with(config: NeighborConfig, capabilities: &str) -> Self {
        let head = format!("04 {:04x} 00f0 c0000202", config.remote_asn);
        let mut script = Self::connected(config);
        script.feed(&open(&head, capabilities));
        assert!(matches!(
            script.feed(&keepalive())[..],
            [SessionEvent::Up(_)]
        ));
        script.written();
        script
    }

    /// Returns an established iBGP session.
    pub fn internal() -> Self {
        Self::established_with(config(1), &format!("{FAMILIES} 41040000fde8"))
    }

    /// Returns an established eBGP session with AS 64496.
    pub fn external() -> Self {
        let mut config = config(1);
        config.remote_asn = 64496;
        Self::established_with(config, &format!("{FAMILIES} 41040000fbf0"))
    }

    /// Returns an established session whose neighbour has no 4-octet AS numbers.
    pub fn two_octet() -> Self {
        Self::established_with(config(1), FAMILIES)
    }

    /// Takes the pending events.
    pub fn events(&mut self) -> Vec<SessionEvent> {
        std::iter::from_fn(|| self.neighbor.poll_event()).collect()
    }

    /// Delivers bytes from the neighbour, and returns the resulting events.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<SessionEvent> {
        self.neighbor.handle_input(self.now, Accepted, bytes);
        self.events()
    }

    /// Delivers bytes that must result in exactly one update, and returns it.
    #[track_caller]
    pub fn feed_update(&mut self, bytes: &[u8]) -> Update {
        match &self.feed(bytes)[..] {
            [SessionEvent::Update(update)] => update.clone(),
            other => panic!("not one update: {other:?}"),
        }
    }

    /// Takes the next bytes that the state machine has to write.
    pub fn written(&mut self) -> Vec<u8> {
        let output = self.neighbor.output(Accepted).to_vec();
        self.mark_written(output.len());
        output
    }

    /// Reports that `count` octets of the output were written.
    pub fn mark_written(&mut self, count: usize) {
        (self.neighbor).handle_written(self.now, Accepted, count);
    }

    /// Breaks the connection.
    pub fn reset(&mut self) {
        (self.neighbor).handle_closed(self.now, Accepted, "reset".into());
    }

    /// Announces `rules` to the neighbour.
    pub fn announce(&mut self, path: &PathAttributes, rules: &[Nlri]) -> Result<(), SendError> {
        self.neighbor.announce(self.now, path, rules)
    }

    /// Announces [`RULE`] with `path`, and returns the UPDATE.
    pub fn announce_rule(&mut self, path: &PathAttributes) -> Vec<u8> {
        self.announce(path, &[flow4(RULE)]).unwrap();
        self.written()
    }

    /// Advances the time, running the timers that expire.
    pub fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while let Some(next) = self.neighbor.poll_timeout().filter(|next| *next <= end) {
            self.now = next;
            self.neighbor.handle_timeout(next);
        }
        self.now = end;
    }

    /// Returns the code, subcode and hex data of the NOTIFICATION that closed the connection.
    #[track_caller]
    pub fn notification(&mut self) -> String {
        let Some(SocketCommand::Close { final_bytes, .. }) = self.neighbor.poll_command() else {
            panic!("the connection is still open");
        };
        let Some(Message::Notification(last)) = messages(&final_bytes).pop() else {
            panic!("the connection closed without a NOTIFICATION");
        };
        let text = format!("{}/{} {}", last.code, last.subcode, hex::encode(last.data));
        text.trim_end().into()
    }

    /// Returns the text of the last error.
    pub fn error(&self) -> String {
        self.neighbor.last_error().unwrap().to_string()
    }
}
