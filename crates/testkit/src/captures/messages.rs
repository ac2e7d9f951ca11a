//! Builds BGP messages and MRT records from hex, following the RFCs and not floodwall's encoder.

/// An AS_PATH of AS 65000 in two octets.
pub const TWO_OCTET_PATH: &str = "0201fde8";
/// An AS_PATH of AS 65000 in four octets.
pub const FOUR_OCTET_PATH: &str = "02010000fde8";

/// Decodes hex, ignoring spaces.
pub fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(' ', "")).unwrap()
}

/// Returns the NLRI for host `number` of 198.18.0.0/16.
pub fn rule(number: u16) -> String {
    format!("060120c612{number:04x}")
}

/// Builds a message of type `kind`.
pub fn message(kind: u8, body: &str) -> Vec<u8> {
    let body = bytes(body);
    let length = (19 + body.len() as u16).to_be_bytes();
    [&[0xff; 16][..], &length, &[kind], &body].concat()
}

/// Builds an OPEN, with or without the capability for four-octet AS numbers.
pub fn open(four_octet_as: bool) -> Vec<u8> {
    let capability = "08 0206 41040000fde8";
    let parameters = if four_octet_as { capability } else { "00" };
    message(1, &format!("04 fde8 005a c0000201 {parameters}"))
}

/// Returns a path attribute. `head` is its flags and type.
pub fn attribute(head: &str, value: &str) -> String {
    format!("{head}{:02x}{value}", bytes(value).len())
}

/// Returns `field` after its length in two octets.
pub fn with_length(field: &str) -> String {
    format!("{:04x}{field}", bytes(field).len())
}

/// Returns the attributes ORIGIN, this AS_PATH, and the action `drop`.
pub fn path(as_path: &str) -> String {
    let as_path = attribute("4002", as_path);
    format!("40010100 {as_path} c01008 8006000000000000")
}

/// Builds an UPDATE that announces `rules` with the action `drop`.
pub fn announcement_with(as_path: &str, rules: &str) -> Vec<u8> {
    let reach = attribute("800e", &format!("000185 00 00 {rules}"));
    message(
        2,
        &format!("0000 {}", with_length(&(path(as_path) + &reach))),
    )
}

/// Builds an UPDATE that announces the [`rule`] for host `number`.
pub fn announcement(number: u16) -> Vec<u8> {
    announcement_with(FOUR_OCTET_PATH, &rule(number))
}

/// Builds an UPDATE that withdraws `rules`.
pub fn withdrawal(rules: &str) -> Vec<u8> {
    let unreach = attribute("800f", &format!("000185 {rules}"));
    message(2, &format!("0000 {}", with_length(&unreach)))
}

/// Builds an MRT record with a time of 1,000 seconds.
pub fn mrt_record(kind: u16, subtype: u16, body: &str) -> Vec<u8> {
    let header = format!("000003e8 {kind:04x} {subtype:04x}");
    bytes(&format!("{header} {:08x} {body}", bytes(body).len()))
}
