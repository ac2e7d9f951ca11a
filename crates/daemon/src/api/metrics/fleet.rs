//! The metrics of the members that this daemon follows.

use floodwall_api_types::{Member, MemberState};

use super::{Scrape, label};

impl Scrape {
    /// Adds the members' metrics, if there are any.
    pub(super) fn members(&mut self, members: &[Member]) {
        if members.is_empty() {
            return;
        }
        let mut gauge = |name, help, value: fn(&Member) -> Option<u64>| {
            let series = |it: &Member| Some((label("member", &it.name), value(it)?));
            self.gauge(name, help, members.iter().filter_map(series));
        };
        gauge(
            "member_current",
            "Whether the member's rules are known",
            |it| Some((it.state == MemberState::Current).into()),
        );
        let help = "This daemon's rules that are not in force on the member";
        gauge("member_missing_rules", help, |it| Some(it.missing? as u64));
    }
}
