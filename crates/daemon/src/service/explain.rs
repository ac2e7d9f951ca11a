//! Says what the rules do with one packet.

use floodwall_analysis::Explanation;
use floodwall_api_types::ExplainRequest;

use super::{Result, Service, rights};
use crate::model::{Actor, RequestError};

impl Service {
    /// Explains a packet. A token with prefixes gets the true verdict, but only its own rules.
    pub async fn explain(&self, actor: Actor, request: ExplainRequest) -> Result<Explanation> {
        let packet = self.vocabulary().await.parse_packet(&request.packet);
        let (packet, is_scoped) = (packet.map_err(RequestError::invalid)?, actor.is_scoped());
        rights::check_packet(&actor, packet.packet.destination, request.vrf.is_some())?;
        self.with_rule_set(request.vrf, is_scoped, move |rules| match is_scoped {
            true => rules.explain_restricted(&packet, |nlri| actor.may_see(nlri)),
            false => rules.explain(&packet),
        })
        .await
    }
}
