//! Measures what a packet costs in an XDP program, by kernel test runs. Nothing is transmitted.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Barrier;

use libbpf_rs::{
    Link, Map, MapCore, MapFlags, Object, ObjectBuilder, ProgramInput, ProgramMut, Result,
};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/stopwatch.bpf.o"));
const THIS_THREAD: Pid = Pid::from_raw(0);
/// A timed frame. The harness overwrites its first 96 octets with headers.
const FRAME: [u8; 128] = [0; _];
const REPEATS: u32 = 1_000_000;
const ROUNDS: usize = 7;

/// Times an XDP program over varied packets, beside the floor: a program that drops them unread.
pub struct Stopwatch(Object);

/// Nanoseconds per packet, harness included. Only the ratio of the two is comparable across hosts.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// The time in the program under test.
    pub filter: u32,
    /// The time in the floor program.
    pub floor: u32,
}

impl Stopwatch {
    /// Loads the harness.
    pub fn load() -> Result<Self> {
        (ObjectBuilder::default().open_memory(OBJECT)?.load()).map(Self)
    }

    /// Times `filter` over 65,536 frames from `next_frame`.
    pub fn measure(&self, filter: impl AsFd, next_frame: impl FnMut() -> Vec<u8>) -> Result<Cost> {
        self.store_samples(next_frame)?;
        self.time_both(filter.as_fd(), &FRAME, REPEATS)
    }

    /// Times `filter` on one frame of 96 octets or more, with only `repeats` runs in a round.
    pub fn measure_slow(&self, filter: impl AsFd, frame: &[u8], repeats: u32) -> Result<Cost> {
        self.store_samples(|| frame.to_vec())?;
        self.time_both(filter.as_fd(), frame, repeats)
    }

    /// Runs one frame through `filter` on `cores` CPUs at once, and returns the slowest CPU's time.
    pub fn measure_parallel(filter: impl AsFd, frame: &[u8], cores: usize) -> Result<Cost> {
        let allowed = sched_getaffinity(THIS_THREAD).map_err(io::Error::from)?;
        let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
        // Each CPU has its own harness, so that they share only the filter.
        let mut harnesses = Vec::new();
        for cpu in cpus.take(cores) {
            let harness = Self::load()?;
            harness.store_samples(|| frame.to_vec())?;
            harnesses.push((cpu, harness));
        }
        if harnesses.len() < cores {
            return Err(io::Error::other("there are too few CPUs").into());
        }
        best_round(filter.as_fd(), |program| time_parallel(&harnesses, program))
    }

    /// Attaches the floor program to an interface, which drops every frame until the link closes.
    pub fn attach_floor(&self, interface: u32) -> Result<Link> {
        (self.program("drop_unseen")).attach_xdp(interface.cast_signed())
    }

    fn store_samples(&self, mut next_frame: impl FnMut() -> Vec<u8>) -> Result<()> {
        let samples = self.map("samples");
        (0..samples.max_entries()).try_for_each(|index| {
            let mut headers = next_frame();
            headers.resize(samples.value_size() as usize, 0);
            samples.update(&index.to_ne_bytes(), &headers, MapFlags::ANY)
        })
    }

    fn time_both(&self, filter: BorrowedFd<'_>, frame: &[u8], repeats: u32) -> Result<Cost> {
        best_round(filter, |program| {
            self.select(program).and_then(|()| self.run(frame, repeats))
        })
    }

    /// Makes the harness tail-call `program`, or the floor if `None`. This may take milliseconds.
    fn select(&self, program: Option<BorrowedFd<'_>>) -> Result<()> {
        let floor = self.program("drop_unseen");
        let fd = program.unwrap_or(floor.as_fd()).as_raw_fd();
        (self.map("subject")).update(&[0; 4], &fd.to_ne_bytes(), MapFlags::ANY)
    }

    fn run(&self, frame: &[u8], repeat: u32) -> Result<u32> {
        let output = self.program("vary").test_run(ProgramInput {
            data_in: Some(frame),
            repeat,
            ..ProgramInput::default()
        })?;
        match output.return_value {
            libbpf_sys::XDP_ABORTED => Err(io::Error::other("the program was not reached").into()),
            _ => Ok(output.duration.as_nanos() as u32),
        }
    }

    fn program(&self, name: &str) -> ProgramMut<'_> {
        let found = self.0.progs_mut().find(|program| program.name() == name);
        found.expect("the object has this program")
    }

    fn map(&self, name: &str) -> Map<'_> {
        (self.0.maps().find(|map| map.name() == name)).expect("the object has this map")
    }
}

/// Times `filter` and the floor (`None`) in turns, and returns the best round of each.
fn best_round(
    filter: BorrowedFd<'_>,
    time: impl Fn(Option<BorrowedFd<'_>>) -> Result<u32>,
) -> Result<Cost> {
    let mut best = Cost {
        filter: u32::MAX,
        floor: u32::MAX,
    };
    for _ in 0..ROUNDS {
        best.filter = best.filter.min(time(Some(filter))?);
        best.floor = best.floor.min(time(None)?);
    }
    Ok(best)
}

fn time_parallel(harnesses: &[(usize, Stopwatch)], program: Option<BorrowedFd<'_>>) -> Result<u32> {
    let start = &Barrier::new(harnesses.len());
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(harnesses.iter().map(|(cpu, harness)| {
            scope.spawn(move || {
                let mut only = CpuSet::new();
                let pinned = (only.set(*cpu)).and_then(|()| sched_setaffinity(THIS_THREAD, &only));
                let selected = harness.select(program);
                start.wait();
                pinned.map_err(io::Error::from)?;
                selected.and_then(|()| harness.run(&FRAME, REPEATS))
            })
        }));
        threads.into_iter().try_fold(0, |slowest, thread| {
            Ok(slowest.max(thread.join().expect("timing does not panic")?))
        })
    })
}
