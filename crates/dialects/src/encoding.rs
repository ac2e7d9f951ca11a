//! Decodes a file to text, whichever character encoding it was saved in.

use std::borrow::Cow;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use floodwall_syntax::Error;
use floodwall_syntax::parsing::Diagnose;

/// Decodes a file, and removes its byte-order mark.
///
/// Rules are ASCII, so a wrong guess at a code page can only change a comment or cause an error.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    Ok(match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            let message = "the file is in UTF-32; save it as UTF-8";
            return Err(Error::new("", "".annotate(message)));
        }
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => UTF_16LE.decode_with_bom_removal(bytes).0,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => UTF_16BE.decode_with_bom_removal(bytes).0,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match str::from_utf8(rest) {
            Ok(text) => text.into(),
            Err(_) => decode_mixed(rest).into(),
        },
    })
}

/// Decodes a file that mixes UTF-8 and Windows-1252, as happens when several people edit it.
fn decode_mixed(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
    }
    text
}
