//! Flowspec rules as text, with errors that give a line and column.
//!
//! [`parse_rule`] and [`print_rule`] handle one rule. A [`Vocabulary`] does the same, and knows
//! declared components by name. The crate `floodwall-dialects` reads and writes files of rules.
//!
//! ```
//! let rule = floodwall_syntax::parse_rule("proto 17 dst 192.0.2.1/32 sport ntp then drop")?;
//! let text = floodwall_syntax::print_rule(&rule.nlri, &rule.attributes);
//! assert_eq!(text, "dst 192.0.2.1 proto udp sport 123 then drop");
//! # Ok::<(), floodwall_syntax::Error>(())
//! ```

pub mod parsing;
mod record;
mod text;
mod vocabulary;

pub use parsing::error::Error;
pub use record::RuleRecord;
pub use text::{
    DescribedPacket, parse_actions, parse_match, parse_prefix, parse_route_distinguisher,
    parse_route_target, parse_rule, parse_tag, print_actions, print_exact_rule, print_match,
    print_packet, print_rule,
};
pub use vocabulary::Vocabulary;
