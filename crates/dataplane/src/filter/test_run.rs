//! Having the kernel run the program on a frame, which counts but is not transmitted.
//!
//! All of it needs a warden in this process.

use std::os::fd::OwnedFd;

use floodwall_classifier::{Scope, Verdict};
use floodwall_flowspec::Prefix;

use super::Filter;
use crate::attach::{Hook, InterfaceConfig};
use crate::error::{Context, Error};
use crate::sys;

/// The interface that the kernel says a test run's frame came in on.
const LOOPBACK: u32 = 1;
const TC_ACT_SHOT: u32 = 2;

/// Which programs a frame meets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrialHook {
    /// XDP alone, which cannot steer.
    Xdp,
    /// tc alone.
    Tc,
    /// XDP and then tc, as while some rule steers.
    Both,
}

/// What the program made of a frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trial {
    /// Whether it passed.
    pub verdict: Verdict,
    /// The frame afterwards.
    pub frame: Vec<u8>,
    /// Its packet mark afterwards.
    pub mark: u32,
}

impl Filter {
    /// Runs the XDP program on an Ethernet frame.
    pub fn test_run(&self, frame: &[u8]) -> Result<Verdict, Error> {
        Ok(self.run_once(frame, false)?.verdict)
    }

    /// Runs an Ethernet frame through a hook's programs, as if loopback were in `scope`. It is for a
    /// filter that is on no interface; and a rule that mirrors does send its copy to loopback.
    pub fn trial(&self, hook: TrialHook, scope: Scope, frame: &[u8]) -> Result<Trial, Error> {
        let loopback = InterfaceConfig {
            scope,
            ..InterfaceConfig::new("lo", Hook::Auto)
        };
        self.trial_on(hook, &loopback, frame)
    }

    /// The same, as if loopback had the scope and mode of `like`.
    pub fn trial_on(
        &self,
        hook: TrialHook,
        like: &InterfaceConfig,
        frame: &[u8],
    ) -> Result<Trial, Error> {
        self.helper.with_local_service(|service| {
            let control = service.control()?;
            let behind_xdp = hook == TrialHook::Both;
            control.leave_marks_to_tc(behind_xdp);
            control.set_interface(LOOPBACK, like.scope, like.observes, false, behind_xdp)
        })?;
        let first = self.run_once(frame, hook == TrialHook::Tc)?;
        if hook == TrialHook::Both && first.verdict == Verdict::Pass {
            return self.run_once(&first.frame, true);
        }
        Ok(first)
    }

    /// Names this host's own addresses, in place of [looking them up](Self::find_own_networks).
    pub fn set_own_networks(&mut self, networks: &[(Scope, Prefix)]) -> Result<(), Error> {
        (self.helper).with_local_service(|service| service.control()?.set_own_networks(networks))
    }

    /// Returns the XDP program, for benchmarks to time.
    pub fn xdp_program(&self) -> Result<OwnedFd, Error> {
        (self.helper).with_local_service(|service| sys::duplicate(&service.program()?.xdp()))
    }

    fn run_once(&self, frame: &[u8], is_tc: bool) -> Result<Trial, Error> {
        let (answer, frame, mark) = self.helper.with_local_service(|service| {
            let program = match is_tc {
                true => service.program()?.tc()?,
                false => service.program()?.xdp(),
            };
            sys::test_run(program, frame, is_tc).context("run the filter on a frame")
        })?;
        let drop = match is_tc {
            true => TC_ACT_SHOT,
            false => libbpf_sys::XDP_DROP,
        };
        let verdict = if answer == drop {
            Verdict::Drop
        } else {
            Verdict::Pass
        };
        Ok(Trial {
            verdict,
            frame,
            mark,
        })
    }
}
