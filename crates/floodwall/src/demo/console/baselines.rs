//! Gives the demo's detector a past, so that the console can show usual traffic from the start.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::time::Duration;

use anyhow::Context;
use floodwall_daemon::{BASELINES_FILE, Config};
use floodwall_detect::{Detector, Guessed, Sample};
use floodwall_syntax::Vocabulary;

use super::flows::{FLOWS, SITE_FLOWS};

/// Ten minutes, with a sample of each flow at each step.
const STEPS: u32 = 3000;
const STEP: Duration = Duration::from_millis(200);

/// Saves what the detector of `config` would have learned from the users' flows alone.
pub fn learn(config: &Config) -> anyhow::Result<()> {
    if config.detect.is_empty() {
        return Ok(());
    }
    let flows = FLOWS.iter().chain(SITE_FLOWS.as_flattened());
    let mut usual = Vec::new();
    for flow in flows.filter(|flow| flow.is_users()) {
        usual.push((
            Vocabulary::default()
                .parse_packet(&flow.packet_text())?
                .packet,
            flow,
        ));
    }
    let mut detector = Detector::new(config.detector_settings(), 1, 1);
    for time in (0..STEPS).map(|step| STEP * step) {
        for &(packet, flow) in &usual {
            detector.observe(&Sample {
                time,
                packet,
                weight: (flow.rate(time.as_secs_f64()) * STEP.as_secs_f64()) as f32,
                is_dropped: false,
                guessed: Guessed::default(),
            });
        }
    }
    let folder = config.state_path();
    (DirBuilder::new().mode(0o700).create(folder))
        .and_then(|()| fs::write(folder.join(BASELINES_FILE), detector.save_baselines()))
        .context("cannot write the demo's baselines")
}
