//! Unmaps the pages of the program's code, so that only those that run again stay resident.

use std::fs;
use std::ops::Range;

/// Unmaps the code that has run so far. The kernel maps a page again, from its cache, on next use.
///
/// Nothing happens without `/proc`, or if a debugger or a probe has changed the code in memory.
pub fn release_code_pages() {
    let smaps = fs::read_to_string("/proc/self/smaps").unwrap_or_default();
    let address = (release_code_pages as *const ()).addr();
    if let Some(code) = unchanged_code(&smaps, address) {
        // SAFETY: the range is this program's own code, which is never unmapped or written. Each
        // page equals the file's, so it reads the same when it is mapped again.
        unsafe { libc::madvise(code.start as *mut _, code.len(), libc::MADV_DONTNEED) };
    }
}

/// Returns the mapping that holds `address`, if it is code with no page that differs from its file.
fn unchanged_code(smaps: &str, address: usize) -> Option<Range<usize>> {
    let mut lines = smaps.lines();
    let range = lines.find_map(|line| {
        let (start, end) = line.split_once(" r-xp ")?.0.split_once('-')?;
        let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
        Some(start?..end?).filter(|range| range.contains(&address))
    })?;
    let is_zero = |key| {
        let value = lines.clone().find_map(|line| line.strip_prefix(key));
        value.is_some_and(|value| value.trim() == "0 kB")
    };
    (is_zero("Anonymous:") && is_zero("Swap:")).then_some(range)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_code_that_equals_its_file_is_released() {
        let smaps = "\
            1000-2000 r-xp 0 fe:00 7 /a\nAnonymous:  4 kB\nSwap:  0 kB\n\
            2000-3000 r-xp 0 fe:00 8 /b\nAnonymous:  0 kB\nSwap:  4 kB\n\
            3000-4000 rw-p 0 fe:00 9 /c\nAnonymous:  0 kB\nSwap:  0 kB\n\
            4000-6000 r-xp 0 fe:00 9 /c\nAnonymous:  0 kB\nSwap:  0 kB\n";
        let found = [0x1000, 0x2000, 0x3000, 0x5000, 0x6000].map(|it| unchanged_code(smaps, it));
        assert_eq!(found, [None, None, None, Some(0x4000..0x6000), None]);
    }
}
