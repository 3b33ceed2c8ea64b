//! A window on a stream of bytes that may be gzipped.

use std::io::{self, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use super::Error;

/// Few system calls, yet within a processor's second-level cache.
const READ_SIZE: usize = 128 * 1024;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

pub(super) struct Input {
    source: Box<dyn Read>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The position of `start` in the stream.
    offset: u64,
}

/// Marks the errors of the file itself, to tell them from those of the gzip decoder above it.
struct Marked<R>(R);

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct SourceError(io::Error);

impl<R: Read> Read for Marked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => return result.map_err(|error| io::Error::other(SourceError(error))),
            }
        }
    }
}

impl Input {
    pub fn new(mut source: impl Read + 'static) -> Result<Self, Error> {
        let mut magic = Vec::new();
        source.by_ref().take(GZIP_MAGIC.len() as u64).read_to_end(&mut magic)?;
        let is_gzip = magic == GZIP_MAGIC;
        let source = Marked(Cursor::new(magic).chain(source));
        Ok(Self {
            source: if is_gzip { Box::new(MultiGzDecoder::new(source)) } else { Box::new(source) },
            buffer: vec![0; READ_SIZE],
            start: 0,
            end: 0,
            offset: 0,
        })
    }

    /// Everything that is buffered: `length` bytes or more, unless the stream ends first. The
    /// caller bounds `length`, and with it the buffer.
    #[inline]
    pub fn peek(&mut self, length: usize) -> Result<&[u8], Error> {
        if self.end - self.start < length {
            self.fill(length)?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    /// Exactly `length` bytes, which stay unconsumed.
    #[inline]
    pub fn require(&mut self, length: usize) -> Result<&[u8], Error> {
        let offset = self.offset;
        self.peek(length)?.get(..length).ok_or(Error::CutOff { offset })
    }

    /// Consumes bytes that [`Self::require`] has returned.
    #[inline]
    pub fn consume(&mut self, length: usize) -> &[u8] {
        self.start += length;
        self.offset += length as u64;
        &self.buffer[self.start - length..self.start]
    }

    /// Makes the error for damage to the record that starts here.
    #[inline]
    pub fn damage(&self) -> impl Fn(&'static str) -> Error + use<> {
        let offset = self.offset;
        move |reason| Error::Damaged { offset, reason }
    }

    /// Waits for no more than is needed, so that frames from a pipe come out as they go in.
    #[cold]
    fn fill(&mut self, length: usize) -> Result<(), Error> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.buffer.len() < length {
            self.buffer.reserve_exact(length - self.buffer.len());
            self.buffer.resize(length, 0);
        }
        while self.end < length {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(count) => self.end += count,
                Err(error) => return Err(self.explain(error)),
            }
        }
        Ok(())
    }

    fn explain(&self, error: io::Error) -> Error {
        match error.downcast() {
            Ok(SourceError(error)) => Error::Io(error),
            Err(gzip) if gzip.kind() == ErrorKind::UnexpectedEof => {
                Error::CutOff { offset: self.offset }
            }
            Err(_) => self.damage()("the gzip stream is corrupt"),
        }
    }
}
