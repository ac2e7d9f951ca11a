//! Swaps in the variant of the program that does just as much as the configuration needs.

use super::Filter;
use crate::attach::InterfaceConfig;
use crate::error::Result;
use crate::maps::settings::Variant;
use crate::maps::traffic::TrafficSampler;
use crate::privsep::Request;

impl Filter {
    /// Returns the handle to the samples of all traffic.
    pub fn traffic_sampler(&self) -> TrafficSampler {
        self.traffic.clone()
    }

    /// Turns the sampling of all traffic on or off, by swapping the program. After an error, the
    /// next [`sync_interfaces`](Self::sync_interfaces) tries again.
    pub fn set_traffic_sampling(&mut self, samples_traffic: bool) -> Result<()> {
        self.wants_traffic_samples = samples_traffic;
        self.switch_variant(Variant {
            samples_traffic,
            ..self.variant
        })
    }

    /// Swaps in a program that looks up just as much about an interface as `configs` need.
    pub(super) fn fit_program_to(&mut self, configs: &[InterfaceConfig]) -> Result<()> {
        self.switch_variant(Variant {
            has_observers: configs.iter().any(|each| each.observes),
            has_groups: configs.iter().any(InterfaceConfig::is_in_group),
            samples_traffic: self.wants_traffic_samples,
        })
    }

    fn switch_variant(&mut self, variant: Variant) -> Result<()> {
        if variant != self.variant {
            // The new program gets a copy of the index, which must hold no uncommitted change.
            self.failure = self.commit().err();
            if self.failure.is_some() {
                return Ok(());
            }
            let before = std::mem::replace(&mut self.variant, variant);
            (self.grow(0, 0, &[])).inspect_err(|_| self.variant = before)?;
        }
        self.sync_traffic_sampler()
    }

    /// Opens or closes the ring buffer of traffic samples, as the program has one or not.
    pub(super) fn sync_traffic_sampler(&self) -> Result<()> {
        match (self.variant.samples_traffic, self.traffic.is_on()) {
            (true, false) => {
                let maps = self.helper.request_maps(Request::TrafficMaps)?;
                (self.traffic).open(maps, self.helper.settings().samples_per_second)?;
            }
            (false, true) => self.traffic.close(),
            _ => {}
        }
        Ok(())
    }
}
