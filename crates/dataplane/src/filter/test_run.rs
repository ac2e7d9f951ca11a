//! Test runs (`BPF_PROG_TEST_RUN`): the kernel runs the program on a frame, which is counted but
//! not transmitted. They need a privileged helper that runs in this process.

use std::os::fd::OwnedFd;

use floodwall_classifier::{Verdict, VrfScope};
use floodwall_flowspec::Prefix;

use super::Filter;
use crate::attach::{Hook, InterfaceConfig};
use crate::error::{Context, Error};
use crate::sys;

/// The interface that the kernel says a test run's frame came in on.
const LOOPBACK: u32 = 1;
const TC_ACT_SHOT: u32 = 2;

/// The programs that a test run puts a frame through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TestRunHook {
    /// XDP alone, which cannot steer.
    Xdp,
    /// tc alone.
    Tc,
    /// XDP and then tc, as while some rule steers.
    Both,
}

/// The result of a test run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TestRun {
    /// Whether the frame passed.
    pub verdict: Verdict,
    /// The frame afterwards.
    pub frame: Vec<u8>,
    /// The packet mark afterwards.
    pub mark: u32,
}

impl Filter {
    /// Runs the XDP program on an Ethernet frame.
    pub fn test_run(&self, frame: &[u8]) -> Result<Verdict, Error> {
        Ok(self.run(frame, false, 1)?.verdict)
    }

    /// Runs an Ethernet frame through a hook's programs, as if loopback were in `scope`. The filter
    /// must be on no interface. A rule that mirrors really sends its copy to loopback.
    pub fn test_run_in(
        &self,
        hook: TestRunHook,
        scope: VrfScope,
        frame: &[u8],
    ) -> Result<TestRun, Error> {
        let loopback = InterfaceConfig {
            scope,
            ..InterfaceConfig::new("lo", Hook::Auto)
        };
        self.test_run_as(hook, &loopback, frame)
    }

    /// Runs a frame as if loopback had the scope, member number and mode of the interface `like`.
    pub fn test_run_as(
        &self,
        hook: TestRunHook,
        like: &InterfaceConfig,
        frame: &[u8],
    ) -> Result<TestRun, Error> {
        self.test_runs_as(hook, like, frame, 1)
    }

    /// Runs a frame `count` times, as fast as the kernel can. No rule may change the frame.
    pub fn test_flood(&self, hook: TestRunHook, frame: &[u8], count: u32) -> Result<(), Error> {
        let loopback = InterfaceConfig::new("lo", Hook::Auto);
        self.test_runs_as(hook, &loopback, frame, count).map(drop)
    }

    fn test_runs_as(
        &self,
        hook: TestRunHook,
        like: &InterfaceConfig,
        frame: &[u8],
        count: u32,
    ) -> Result<TestRun, Error> {
        self.helper.with_local_service(|service| {
            let control = service.control()?;
            let behind_xdp = hook == TestRunHook::Both;
            control.leave_marks_to_tc(behind_xdp);
            let (scope, member) = (like.scope, like.member);
            control.set_interface(LOOPBACK, scope, member, like.observes, false, behind_xdp)
        })?;
        let first = self.run(frame, hook == TestRunHook::Tc, count)?;
        if hook == TestRunHook::Both && first.verdict == Verdict::Pass {
            return self.run(&first.frame, true, count);
        }
        Ok(first)
    }

    /// Sets this host's own addresses, in place of [looking them up](Self::find_own_networks).
    pub fn set_own_networks(&mut self, networks: &[(VrfScope, Prefix)]) -> Result<(), Error> {
        (self.helper).with_local_service(|service| service.control()?.set_own_networks(networks))
    }

    /// Returns the XDP program, for benchmarks to time.
    pub fn xdp_program(&self) -> Result<OwnedFd, Error> {
        (self.helper).with_local_service(|service| sys::duplicate(&service.program()?.xdp()))
    }

    fn run(&self, frame: &[u8], is_tc: bool, count: u32) -> Result<TestRun, Error> {
        let (code, frame, mark) = self.helper.with_local_service(|service| {
            let program = match is_tc {
                true => service.program()?.tc()?,
                false => service.program()?.xdp(),
            };
            sys::test_run(program, frame, is_tc, count).context("run the filter on a frame")
        })?;
        let drop = match is_tc {
            true => TC_ACT_SHOT,
            false => libbpf_sys::XDP_DROP,
        };
        let verdict = match code == drop {
            true => Verdict::Drop,
            false => Verdict::Pass,
        };
        Ok(TestRun {
            verdict,
            frame,
            mark,
        })
    }
}
