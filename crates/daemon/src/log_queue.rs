//! Queues the log's lines for standard error, so that a reader that stops cannot stop the daemon.
//!
//! One thread writes the lines. While the queue is full, new lines are dropped and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

/// Room for about ten thousand lines.
const MAX_QUEUED_BYTES: usize = 1 << 20;
/// How long the daemon waits for the rest of its log to be read when it exits.
const FLUSH_TIME: Duration = Duration::from_secs(1);
/// How long a forked child waits for a line to be written, as it may exit at any time.
const CHILD_FLUSH_TIME: Duration = Duration::from_millis(100);

static QUEUE: Mutex<Queue> = Mutex::new(Queue::EMPTY);
static LINE_QUEUED: Condvar = Condvar::new();
static QUEUE_EMPTIED: Condvar = Condvar::new();

/// Takes one line of the log in each write, and never waits for standard error.
pub struct LogQueue;

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// The size of `lines`, and of the line that is being written.
    bytes: usize,
    /// The process whose lines these are. A forked child has a copy of its parent's queue.
    process: u32,
    is_child: bool,
    has_writer: bool,
    dropped: u64,
    /// The dropped lines that the log has not yet mentioned.
    unreported: u64,
}

impl LogQueue {
    /// Makes this process the queue's owner. Call it before the first line, and before any fork.
    pub fn init() {
        lock().process = std::process::id();
    }

    /// Waits a short time for every line to be written.
    pub fn flush_before_exit() {
        let mut queue = lock();
        queue.start_writer();
        wait_until_empty(queue, FLUSH_TIME);
    }

    /// Starts to write the lines, if [`init`](Self::init) was called.
    ///
    /// This waits until privileges are dropped, as a thread keeps those that it starts with.
    pub(crate) fn start_writer() {
        let mut queue = lock();
        if queue.process == std::process::id() {
            queue.start_writer();
        }
    }

    /// Returns how many lines were never written.
    pub(crate) fn dropped_lines() -> u64 {
        lock().dropped
    }
}

impl Write for LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let (mut queue, process) = (lock(), std::process::id());
        if queue.process != process {
            *queue = Queue::EMPTY;
            (queue.process, queue.is_child) = (process, true);
            queue.start_writer();
        }
        let was_empty = queue.bytes == 0;
        queue.push(line);
        LINE_QUEUED.notify_one();
        if queue.is_child && was_empty {
            wait_until_empty(queue, CHILD_FLUSH_TIME);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Queue {
    const EMPTY: Self = Self {
        lines: VecDeque::new(),
        bytes: 0,
        process: 0,
        is_child: false,
        has_writer: false,
        dropped: 0,
        unreported: 0,
    };

    fn push(&mut self, line: &[u8]) {
        if self.bytes < MAX_QUEUED_BYTES {
            self.bytes += line.len();
            self.lines.push_back(line.into());
        } else {
            self.dropped += 1;
            self.unreported += 1;
        }
    }

    fn start_writer(&mut self) {
        let thread = || std::thread::Builder::new().name("log".into());
        self.has_writer = self.has_writer || thread().spawn(write_lines).is_ok();
    }
}

fn lock() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn wait_until_empty(queue: MutexGuard<'_, Queue>, time: Duration) {
    drop(QUEUE_EMPTIED.wait_timeout_while(queue, time, |queue| queue.bytes > 0));
}

fn write_lines() {
    loop {
        let waited = LINE_QUEUED.wait_while(lock(), |queue| queue.lines.is_empty());
        let line = (waited.unwrap_or_else(PoisonError::into_inner).lines).pop_front();
        let line = line.unwrap_or_default();
        let is_written = write_to_stderr(&line).is_ok();
        let mut queue = lock();
        queue.dropped += u64::from(!is_written);
        if queue.lines.is_empty() && queue.unreported > 0 {
            let count = std::mem::take(&mut queue.unreported);
            // Logging takes the lock.
            drop(queue);
            tracing::warn!("{count} lines of this log were dropped, as it was not read in time");
            queue = lock();
        }
        queue.bytes -= line.len();
        if queue.bytes == 0 {
            QUEUE_EMPTIED.notify_all();
        }
    }
}

/// Writes without the lock of `std::io::Stderr`, which would make other threads wait too.
fn write_to_stderr(mut bytes: &[u8]) -> Result<(), Errno> {
    let stderr = io::stderr();
    while !bytes.is_empty() {
        match rustix::io::write(&stderr, bytes) {
            Ok(0) => return Err(Errno::IO),
            Ok(length) => bytes = &bytes[length..],
            // The program that started the daemon may have made standard error non-blocking.
            Err(Errno::AGAIN) => _ = poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None),
            Err(Errno::INTR) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
