//! The FastNetMon dialect: JSON rules, alone, in an array, or from a callback script or its API.

mod read;
mod write;

use floodwall_flowspec::Component;

use crate::tokens::{Grammar, TokenKind, Tokens};

pub(crate) use read::read;
pub(crate) use write::write;

/// We tokenise the JSON ourselves, as JSON libraries refuse curly quotes and no-break spaces.
const GRAMMAR: Grammar = Grammar {
    symbols: &["{", "}", "[", "]", ",", ":"],
    block_comments: false,
    escaped_blanks: false,
};

const LISTS: &[(&str, Component)] = &[
    ("protocols", Component::Protocol),
    ("ports", Component::Port),
    ("destination_ports", Component::DestinationPort),
    ("source_ports", Component::SourcePort),
    ("icmp_types", Component::IcmpType),
    ("icmp_codes", Component::IcmpCode),
    ("tcp_flags", Component::TcpFlags),
    ("packet_lengths", Component::Length),
    ("fragmentation_flags", Component::Fragment),
];

/// The keywords of IANA's protocol numbers from 0 on, as FastNetMon spells them.
const PROTOCOLS: &str = "hopopt icmp igmp ggp ipv4 st tcp cbt egp igp bbn_rcc_mon nvp_ii pup \
    argus_deprecated emcon xnet chaos udp mux dcn_meas hmp prm xns_idp trunk_1 trunk_2 leaf_1 \
    leaf_2 rdp irtp iso_tp4 netblt mfe_nsp merit_inp dccp threepc idpr xtp ddp idpr_cmtp tppppp il \
    ipv6 sdrp ipv6_route ipv6_frag idrp rsvp gre dsr bna esp ah i_nlsp swipe_deprecated narp mobile \
    tlsp skip ipv6_icmp ipv6_nonxt ipv6_opts unknown_61 cftp unknown_63 sat_expak kryptolan rvd \
    ippc unknown_68 sat_mon visa ipcv cpnx cphb wsn pvp br_sat_mon sun_nd wb_mon wb_expak iso_ip \
    vmtp secure_vmtp vines iptm_or_ttp nsfnet_igp dgp tcf eigrp ospfigp sprite_rpc larp mtp ax_25 \
    ipip micp_deprecated scc_sp etherip encap unknown_99 gmtp ifmp pnni pim aris scps qnx a_n ipcomp \
    snp compaq_peer ipx_in_ip vrrp pgm unknown_114 l2tp ddx iatp stp srp uti smp sm_deprecated ptp \
    isisoveripv4 fire crtp crudp sscopmce iplt sps pipe sctp";

/// Returns whether one of FastNetMon's keys comes before any key of our own JSON dialect.
pub(crate) fn recognises(source: &str) -> bool {
    const OURS: [&str; 3] = ["nlri", "rule", "family"];
    const THEIRS: [&str; 6] = [
        "action_type",
        "attack_details",
        "destination_prefix",
        "flow_spec_rules",
        "source_prefix",
        "success",
    ];
    let mut tokens = Tokens::new(source, GRAMMAR);
    loop {
        let token = tokens.take();
        let is_key = token.kind == TokenKind::Quoted && tokens.peek().is(":");
        let is_one_of = |keys: &[&str]| keys.iter().any(|key| key.eq_ignore_ascii_case(token.text));
        if token.is_end() || is_key && (is_one_of(&OURS) || is_one_of(&THEIRS)) {
            return is_one_of(&THEIRS);
        }
    }
}
