//! Cuts a byte stream into SIP messages (RFC 3261 18.3).

use bytes::{Buf, Bytes, BytesMut};

use super::mime::end_of_headers;
use super::{Head, MAX_MESSAGE, Refusal, StartLine};

/// Part of the stream that was given up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unframed {
    pub refusal: Refusal,
    /// The headers, if there is enough of them to address an answer.
    pub head: Option<Head>,
}

#[derive(Clone, Copy, Debug, Default)]
enum Awaiting {
    #[default]
    StartLine,
    Headers,
    Length(usize),
}

/// Call [`push`](Self::push), then [`pop`](Self::pop) until it gives nothing. At most 256 KiB
/// then stay buffered, and the time taken is linear however the stream is cut.
///
/// After an error it skips to the next start line, so a capture may begin in mid-message.
#[derive(Debug, Default)]
pub struct Framer {
    buffer: BytesMut,
    awaiting: Awaiting,
    /// How much of the buffer is known not to hold what is awaited.
    searched: usize,
    is_skipping: bool,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether part of a message is waiting for the rest.
    pub fn is_mid_message(&self) -> bool {
        !self.buffer.is_empty()
    }

    pub fn pop(&mut self) -> Option<Result<Bytes, Unframed>> {
        loop {
            match self.awaiting {
                Awaiting::StartLine => {
                    let Some(at) = memchr::memchr(b'\n', &self.buffer[self.searched..]) else {
                        self.searched = self.buffer.len();
                        return self.give_up_if_full();
                    };
                    let end = self.searched + at + 1;
                    let line = &self.buffer[..end];
                    if StartLine::parse(line).is_some() {
                        (self.awaiting, self.searched) = (Awaiting::Headers, 0);
                        self.is_skipping = false;
                    } else if self.is_skipping || line.trim_ascii().is_empty() {
                        self.take(end);
                    } else {
                        return self.give_up(end, Refusal::Sip("no request or status line"), None);
                    }
                }
                Awaiting::Headers => {
                    let Some(end) = end_of_headers(&self.buffer, self.searched) else {
                        self.searched = self.buffer.len().saturating_sub(2);
                        return self.give_up_if_full();
                    };
                    let head = match Head::parse(&self.buffer[..end]) {
                        Ok(head) => head,
                        Err(refusal) => return self.give_up(end, refusal, self.first_headers()),
                    };
                    self.awaiting = Awaiting::Length(match head.message_length() {
                        Ok(Some(length)) => length,
                        Ok(None) if head.headers.get("content-type").is_none() => end,
                        Ok(None) => return self.give_up(end, Refusal::NoContentLength, Some(head)),
                        Err(refusal) => return self.give_up(end, refusal, Some(head)),
                    });
                }
                Awaiting::Length(length) => {
                    return (self.buffer.len() >= length).then(|| Ok(self.take(length)));
                }
            }
        }
    }

    /// Ends the stream, and gives the message that it cut short, if any.
    pub fn end(self) -> Option<Unframed> {
        let refusal = match self.awaiting {
            Awaiting::StartLine => return None,
            Awaiting::Headers => Refusal::Sip("no empty line ends the headers"),
            Awaiting::Length(_) => Refusal::ShortBody,
        };
        Some(Unframed { refusal, head: Head::parse(&self.buffer).ok() })
    }

    fn take(&mut self, length: usize) -> Bytes {
        (self.awaiting, self.searched) = (Awaiting::StartLine, 0);
        // Copied, so that a small message does not keep a large buffer alive.
        let taken = Bytes::copy_from_slice(&self.buffer[..length]);
        self.buffer.advance(length);
        taken
    }

    fn give_up_if_full(&mut self) -> Option<Result<Bytes, Unframed>> {
        if self.buffer.len() <= MAX_MESSAGE {
            return None;
        }
        self.give_up(self.buffer.len(), Refusal::HeadersTooLarge, self.first_headers())
    }

    fn give_up(
        &mut self,
        length: usize,
        refusal: Refusal,
        head: Option<Head>,
    ) -> Option<Result<Bytes, Unframed>> {
        self.take(length);
        self.is_skipping = true;
        Some(Err(Unframed { refusal, head }))
    }

    /// The first few headers of a head that is too large to read.
    fn first_headers(&self) -> Option<Head> {
        let start = &self.buffer[..self.buffer.len().min(8192)];
        let end = memchr::memchr_iter(b'\n', start).take(64).last()?;
        Head::parse(&[&start[..=end], b"\r\n"].concat()).ok()
    }
}
