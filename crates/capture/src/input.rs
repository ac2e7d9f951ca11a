//! Reads variable-length records from a byte stream, which may be compressed with gzip.

use std::io::{self, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

/// The buffer's first size, small enough to stay in the processor's cache.
const BUFFER_SIZE: usize = 256 << 10;
/// A longer record is treated as damage, so that a bad length cannot use up memory.
const MAX_RECORD: usize = 16 << 20;

/// Why a file was not read to its end. Everything read before the error is valid.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The file's format is not supported.
    #[error("{0}")]
    Unrecognised(String),
    /// The file ends in the middle of a record.
    #[error("it is cut off, and was read as far as octet {offset}")]
    CutOff {
        /// Where that record starts in the uncompressed stream.
        offset: u64,
    },
    /// A record is invalid, so the next one cannot be found.
    #[error("it is damaged at octet {offset}, and was read as far as that: {reason}")]
    Damaged {
        /// Where that record starts in the uncompressed stream.
        offset: u64,
        /// What is wrong with the record.
        reason: &'static str,
    },
    /// Reading or decompressing failed.
    #[error("{0}")]
    Io(io::Error),
}

pub(crate) struct RecordReader<'r> {
    reader: Box<dyn Read + Send + 'r>,
    buffer: Vec<u8>,
    /// The stream offset of the buffer's first byte.
    base: u64,
    /// Buffer offsets of the current record, the next record, and the end of the data read.
    record: usize,
    next: usize,
    filled: usize,
}

impl<'r> RecordReader<'r> {
    pub fn open(reader: impl Read + Send + 'r) -> Result<Self, ReadError> {
        let mut input = Self::uncompressed(reader);
        let decompressor = match input.peek(4)? {
            [0x1f, 0x8b, ..] => {
                input.buffer.truncate(input.filled);
                let compressed = Cursor::new(input.buffer).chain(input.reader);
                return Ok(Self::uncompressed(MultiGzDecoder::new(compressed)));
            }
            [b'B', b'Z', b'h', _] => "bzcat",
            [0xfd, b'7', b'z', b'X'] => "xzcat",
            [0x28, 0xb5, 0x2f, 0xfd] => "zstdcat",
            _ => return Ok(input),
        };
        let advice = format!("it is packed, but not with gzip; pipe it through {decompressor}");
        Err(ReadError::Unrecognised(advice))
    }

    fn uncompressed(reader: impl Read + Send + 'r) -> Self {
        Self {
            reader: Box::new(reader),
            buffer: vec![0; BUFFER_SIZE],
            base: 0,
            record: 0,
            next: 0,
            filled: 0,
        }
    }

    /// Returns the next `length` octets, or fewer at the end of the stream.
    #[inline]
    pub fn peek(&mut self, length: usize) -> Result<&[u8], ReadError> {
        self.record = self.next;
        if self.filled - self.next < length {
            self.fill(length)?;
        }
        Ok(&self.buffer[self.next..self.filled.min(self.next + length)])
    }

    /// Returns the first octets of the next record, or `None` at the end of the stream.
    #[inline]
    pub fn header<const SIZE: usize>(&mut self) -> Result<Option<[u8; SIZE]>, ReadError> {
        match self.peek(SIZE)? {
            [] => Ok(None),
            bytes => match bytes.try_into() {
                Ok(header) => Ok(Some(header)),
                Err(_) => Err(self.cut_off()),
            },
        }
    }

    /// Moves to the next record, whose `length` includes its header.
    #[inline]
    pub fn advance(&mut self, length: usize) -> Result<(), ReadError> {
        if self.peek(length)?.len() < length {
            return Err(self.cut_off());
        }
        self.next += length;
        Ok(())
    }

    /// Returns the record that [`advance`](Self::advance) moved to.
    #[inline]
    pub fn record(&self) -> &[u8] {
        &self.buffer[self.record..self.next]
    }

    /// Returns the rest of the stream, or `None` if it is longer than `limit`.
    pub fn rest(mut self, limit: usize) -> Result<Option<Vec<u8>>, ReadError> {
        let mut bytes = self.buffer[self.next..self.filled].to_vec();
        let room = (limit + 1).saturating_sub(bytes.len()) as u64;
        (self.reader.by_ref().take(room).read_to_end(&mut bytes)).map_err(ReadError::Io)?;
        Ok(Some(bytes).filter(|bytes| bytes.len() <= limit))
    }

    pub fn damaged(&self, reason: &'static str) -> ReadError {
        let offset = self.offset();
        ReadError::Damaged { offset, reason }
    }

    fn cut_off(&self) -> ReadError {
        let offset = self.offset();
        ReadError::CutOff { offset }
    }

    fn offset(&self) -> u64 {
        self.base + self.record as u64
    }

    /// Reads until `length` octets are buffered. Waiting for more would delay a live stream.
    #[cold]
    fn fill(&mut self, length: usize) -> Result<(), ReadError> {
        if length > MAX_RECORD {
            return Err(self.damaged("a record claims to be longer than 16 MiB"));
        }
        self.buffer.copy_within(self.next..self.filled, 0);
        self.base += self.next as u64;
        (self.record, self.next, self.filled) = (0, 0, self.filled - self.next);
        if self.buffer.len() < length {
            self.buffer.resize(length, 0);
        }
        while self.filled < length {
            match self.reader.read(&mut self.buffer[self.filled..]) {
                Ok(0) => break,
                Ok(read) => self.filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    return Err(self.cut_off());
                }
                Err(error) => return Err(ReadError::Io(error)),
            }
        }
        Ok(())
    }
}
