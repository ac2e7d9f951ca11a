//! Tests the console in Chromium, against the real binary with real packets.
//!
//! Every test also fails on a script error or a violation of the content security policy.

mod add_rule;
mod attack_actions;
mod attack_lists;
mod attack_site;
mod blackholes;
mod browsers;
mod browsing;
mod customers;
mod edit_rule;
mod every_page;
mod explain;
mod exporters;
mod figures;
mod fleet;
mod flood;
mod history;
mod navigation;
mod neighbors;
mod packets;
mod requests;
mod restart;
mod rule_editor;
mod searching;
mod sign_in;
mod site;
mod traffic;
