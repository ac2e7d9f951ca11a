//! A copy of what the filter does with the RIB's best paths, or would do after a reload.

use floodwall_dataplane::Unenforced;
use floodwall_flowspec::{ComponentSet, Nlri};
use floodwall_rib::Path;
use foldhash::HashMap;

use super::groups::Groups;
use super::requirements::{Requirements, Selectors};
use super::vrfs::Vrfs;
use super::{Enforcer, UnenforcedReason, only_observes};
use crate::config::Config;

/// Says which best paths are not in effect here, without the filter. The default is no filter.
#[derive(Default)]
pub struct FilterView {
    /// Whether every interface only observes.
    pub only_observes: bool,
    unenforced: HashMap<Nlri, UnenforcedReason>,
    /// Why no rule at all is in effect, if that is so.
    pending: Option<UnenforcedReason>,
    /// In a forecast: the new configuration's VRFs and groups, and the components that it redefines.
    reloaded: Option<(Vrfs, Groups, ComponentSet)>,
}

impl Enforcer {
    /// Describes the filter as it is.
    pub fn view(&self) -> FilterView {
        let missing = self.waiting.keys().chain(self.deferred.keys());
        let missing = missing.filter_map(|nlri| Some((nlri.clone(), self.why_unenforced(nlri)?)));
        FilterView {
            only_observes: self.only_observes,
            unenforced: missing.collect(),
            pending: (self.takeover.is_attach_pending())
                .then_some(UnenforcedReason::UnreadableFilter),
            reloaded: None,
        }
    }

    /// Describes the filter as it would be with `config`. Only the kernel could tell whether a rule
    /// that is new to the filter finds a route and room, so the forecast assumes that it does.
    pub fn forecast(&self, config: &Config) -> FilterView {
        let vrfs = self.vrfs.reconfigured(config);
        let groups = self.groups.reconfigured(config, &vrfs);
        FilterView {
            only_observes: only_observes(config),
            reloaded: Some((vrfs, groups, self.features.redeclared_by(config))),
            ..self.view()
        }
    }
}

impl FilterView {
    /// Why the rule's best path is not in effect, or `None` if it is.
    pub fn why_unenforced(&self, nlri: &Nlri, path: &Path) -> Option<UnenforcedReason> {
        let mut reason = (!self.unenforced.is_empty())
            .then(|| self.unenforced.get(nlri).cloned())
            .flatten();
        if let Some((vrfs, groups, redeclared)) = &self.reloaded {
            let attributes = &path.attributes().rule;
            let actions = attributes.resolved_actions().ok()?;
            let redirect = actions.redirect.as_ref().filter(|_| !path.is_observed());
            let selectors = Selectors::of(attributes);
            let unmet = Requirements::of(nlri, redirect, &selectors, vrfs, groups, *redeclared);
            reason =
                (unmet.err()).or(reason.filter(|why| outlasts_reload(why, redirect.is_some())));
        }
        reason.or_else(|| self.pending.clone())
    }
}

/// Whether a reason comes from the host, and so still holds if the configuration meets every need.
fn outlasts_reload(reason: &UnenforcedReason, still_redirects: bool) -> bool {
    use UnenforcedReason::*;
    match reason {
        Filter(Unenforced::Vpn) | Redeclared(_) | NoSuchVrf(_) | NoTable(_) => false,
        SeveralVrfs | NoInterface(_) | NoNextHop => false,
        Unroutable(_) | HookSetupFailed(_) => still_redirects,
        Filter(_) | UnreadableFilter | Inherited => true,
    }
}
