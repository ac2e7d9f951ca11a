//! Unmaps the program's code and constants, so that only the pages in later use stay resident.

use std::fs;
use std::ops::Range;

/// A private, read-only mapping of a file.
struct Mapping<'a> {
    range: Range<usize>,
    path: &'a str,
    is_code: bool,
    /// Whether the loader, a debugger or a probe has written to a page of it.
    is_changed: bool,
}

/// Unmaps what has been read of the program and its libraries. The kernel maps a page again, from
/// its cache, at the next use. Nothing happens without `/proc`.
pub fn release_code_pages() {
    let smaps = fs::read_to_string("/proc/self/smaps").unwrap_or_default();
    for range in unchanged_ranges(&smaps) {
        // SAFETY: the range is part of the program or of a library, and none is ever unloaded. Each
        // page is read-only and equals the file's, so it reads the same when it is mapped again.
        unsafe { libc::madvise(range.start as *mut _, range.len(), libc::MADV_DONTNEED) };
    }
}

/// Returns the read-only parts of files that hold code, where no page differs from the file.
fn unchanged_ranges(smaps: &str) -> Vec<Range<usize>> {
    let mut lines = smaps.lines();
    let mut mappings = Vec::new();
    while let Some(line) = lines.next() {
        mappings.extend(parse_mapping(line, lines.clone()));
    }
    let has_code = |path| mappings.iter().any(|it| it.is_code && it.path == path);
    let unchanged = (mappings.iter()).filter(|it| !it.is_changed && has_code(it.path));
    unchanged.map(|it| it.range.clone()).collect()
}

/// Parses the first line of a mapping, and the figures in the lines that follow it.
fn parse_mapping<'a>(line: &'a str, figures: std::str::Lines<'_>) -> Option<Mapping<'a>> {
    let mut words = line.split(' ');
    let (start, end) = words.next()?.split_once('-')?;
    let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
    let mode = words.next().filter(|&it| it == "r-xp" || it == "r--p")?;
    let is_zero = |key| {
        let value = figures.clone().find_map(|line| line.strip_prefix(key));
        value.is_some_and(|value| value.trim() == "0 kB")
    };
    Some(Mapping {
        range: start?..end?,
        path: &line[line.find(" /")?..],
        is_code: mode == "r-xp",
        is_changed: !(is_zero("Anonymous:") && is_zero("Swap:")),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_read_only_parts_of_programs_that_equal_their_files_are_released() {
        let smaps = "\
            1000-2000 r--p 0 fe:00 7 /a\nAnonymous:  0 kB\nSwap:  0 kB\n\
            2000-3000 r-xp 0 fe:00 7 /a\nAnonymous:  0 kB\nSwap:  0 kB\n\
            3000-4000 r--p 0 fe:00 7 /a\nAnonymous:  4 kB\nSwap:  0 kB\n\
            4000-5000 rw-p 0 fe:00 7 /a\nAnonymous:  0 kB\nSwap:  0 kB\n\
            5000-6000 r-xp 0 fe:00 8 /b\nAnonymous:  0 kB\nSwap:  4 kB\n\
            6000-7000 r--p 0 fe:00 9 /data\nAnonymous:  0 kB\nSwap:  0 kB\n\
            7000-8000 r-xp 0 00:00 0 [vdso]\nAnonymous:  0 kB\nSwap:  0 kB\n";
        assert_eq!(unchanged_ranges(smaps), [0x1000..0x2000, 0x2000..0x3000]);
    }
}
