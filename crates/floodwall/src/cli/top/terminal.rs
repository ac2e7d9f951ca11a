//! Takes over the terminal's screen and keyboard, and restores them afterwards.

use std::io::{self, IsTerminal, Read, Write};

use crossterm::style::Print;
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen,
    LeaveAlternateScreen,
};
use crossterm::{cursor, execute, queue};
use rustix::termios::{QueueSelector, tcflush, tcgetwinsize};
use tokio::sync::oneshot;

use super::view::Size;

/// Moves the cursor to the top left corner.
const HOME: Print<&str> = Print("\x1b[H");
/// `q`, and Ctrl with C, D or a backslash.
const QUIT_KEYS: &[u8] = b"qQ\x03\x04\x1c";

/// The terminal at standard output. Dropping this restores it.
pub struct Terminal {
    /// Whether standard input is a terminal too.
    has_keyboard: bool,
}

impl Terminal {
    /// Switches to the alternate screen, and to raw mode so that Ctrl-Z cannot leave a shell there.
    pub fn enter() -> io::Result<Self> {
        let has_keyboard = io::stdin().is_terminal();
        let terminal = Self { has_keyboard };
        if has_keyboard {
            terminal::enable_raw_mode()?;
        }
        // Lines must not wrap, because terminals disagree on the width of some characters.
        let mut out = io::stdout();
        execute!(out, EnterAlternateScreen, cursor::Hide, DisableLineWrap)?;
        Ok(terminal)
    }

    /// Returns a future that completes when a quit key is pressed or the terminal is closed.
    pub fn quit_key(&self) -> io::Result<impl Future<Output = ()> + use<>> {
        let (sender, pressed) = oneshot::channel::<()>();
        let has_keyboard = self.has_keyboard;
        if has_keyboard {
            // crossterm's event reader would not notice that the terminal has been closed.
            std::thread::Builder::new().spawn(move || {
                let mut keys = io::stdin().lock().bytes().map_while(Result::ok);
                keys.find(|key| QUIT_KEYS.contains(key));
                drop(sender);
            })?;
        }
        Ok(async move {
            match has_keyboard {
                true => drop(pressed.await),
                false => std::future::pending().await,
            }
        })
    }

    /// Returns the window's size, or 80 by 24 if it is unknown, as on a serial line.
    pub fn size(&self) -> Size {
        // crossterm would measure the controlling terminal, which need not be standard output.
        let size = tcgetwinsize(io::stdout()).ok();
        let known = size.filter(|size| size.ws_col > 0 && size.ws_row > 0);
        let (columns, rows) = known.map_or((80, 24), |size| (size.ws_col, size.ws_row));
        Size {
            columns: columns.into(),
            rows: rows.into(),
        }
    }

    /// Redraws the screen. Each line is cleared just before it is written, to avoid flicker.
    pub fn draw(&self, lines: &[String]) -> io::Result<()> {
        let Some((last, others)) = lines.split_last() else {
            return Ok(());
        };
        let mut frame = Vec::new();
        queue!(frame, HOME)?;
        for line in others {
            queue!(frame, Clear(ClearType::UntilNewLine))?;
            write!(frame, "{line}\r\n")?;
        }
        queue!(frame, Clear(ClearType::FromCursorDown), Print(last))?;
        let mut out = io::stdout();
        out.write_all(&frame).and_then(|()| out.flush())
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // These calls fail only if the terminal has been closed.
        let mut out = io::stdout();
        let _ = execute!(out, EnableLineWrap, cursor::Show, LeaveAlternateScreen);
        if self.has_keyboard {
            // Keys that were not read must not reach the shell.
            let _ = tcflush(io::stdin(), QueueSelector::IFlush);
            let _ = terminal::disable_raw_mode();
        }
    }
}
