//! List compression of CSRCs and IP extension headers (RFC 3095 5.8, RFC 4815 5).
//!
//! Version 2 keeps its CSRCs and extension headers in the same tables.

use arrayvec::ArrayVec;

use super::Error;
use super::reader::Reader;

const MAX_LIST: usize = 15;
/// Items and octets that one context remembers; the oldest make way. The octets suffice for the
/// longest extension header beside a few ordinary ones.
const MAX_ITEMS: usize = 64;
const MAX_ITEM_OCTETS: usize = 2048 + 256;
/// What that leaves beside the 16 CSRCs of version 2.
pub const MAX_EXTENSION_OCTETS: usize = MAX_ITEM_OCTETS - 16 * 4;
/// Lists that one context remembers as references; the least recently used makes way.
const MAX_GENERATIONS: usize = 24;

const MALFORMED: Error = Error::Malformed("compressed list");

/// Each list has a translation table of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    OuterExtensions,
    InnerExtensions,
    Csrcs,
}

impl Kind {
    /// GRE, ESP, AH and minimal encapsulation.
    pub fn is_tunnel_header(protocol: u8) -> bool {
        matches!(protocol, 47 | 50 | 51 | 55)
    }
}

/// A list, as indexes into its translation table.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct List {
    length: u8,
    indexes: [u8; MAX_LIST],
}

impl List {
    #[inline]
    pub fn indexes(&self) -> &[u8] {
        &self.indexes[..self.length.into()]
    }

    pub fn push(&mut self, index: u8) -> Result<(), Error> {
        *self.indexes.get_mut(usize::from(self.length)).ok_or(MALFORMED)? = index;
        self.length += 1;
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Item {
    kind: Kind,
    index: u8,
    length: u16,
}

/// The translation tables and reference lists of one context.
#[derive(Clone, Default)]
pub struct Tables {
    items: ArrayVec<Item, MAX_ITEMS>,
    /// The contents of `items`, end to end.
    octets: ArrayVec<u8, MAX_ITEM_OCTETS>,
    generations: ArrayVec<(Kind, u8, List), MAX_GENERATIONS>,
}

impl Tables {
    /// A CSRC, or an extension header with its own type in place of the next header's.
    pub fn item(&self, kind: Kind, index: u8) -> Result<&[u8], Error> {
        let position = self.position(kind, index).ok_or(Error::NoContext)?;
        Ok(&self.octets[self.extent(position)])
    }

    pub fn item_mut(&mut self, kind: Kind, index: u8) -> Result<&mut [u8], Error> {
        let extent = self.extent(self.position(kind, index).ok_or(Error::NoContext)?);
        Ok(&mut self.octets[extent])
    }

    /// Room for a new item of at most 2,048 octets, in place of any under that index.
    pub fn make_item(&mut self, kind: Kind, index: u8, length: usize) -> &mut [u8] {
        if let Some(position) = self.position(kind, index) {
            self.forget(position);
        }
        while self.items.is_full() || self.octets.remaining_capacity() < length {
            self.forget(0);
        }
        let start = self.octets.len();
        self.items.push(Item { kind, index, length: length as u16 });
        self.octets.extend(std::iter::repeat_n(0, length));
        &mut self.octets[start..]
    }

    fn position(&self, kind: Kind, index: u8) -> Option<usize> {
        self.items.iter().position(|item| item.kind == kind && item.index == index)
    }

    fn extent(&self, position: usize) -> std::ops::Range<usize> {
        let start = self.items[..position].iter().map(|item| usize::from(item.length)).sum();
        start..start + usize::from(self.items[position].length)
    }

    fn forget(&mut self, position: usize) {
        self.octets.drain(self.extent(position));
        self.items.remove(position);
    }

    fn read_item(&mut self, kind: Kind, index: u8, reader: &mut Reader) -> Result<(), Error> {
        let length = match (kind, reader.0) {
            (Kind::Csrcs, _) => 4,
            (_, &[own, ..]) if Kind::is_tunnel_header(own) => return Err(TUNNEL_HEADERS),
            (_, [_, units, ..]) => 8 * (usize::from(*units) + 1),
            _ => return Err(Error::Truncated),
        };
        let octets = reader.take(length)?;
        self.make_item(kind, index, length).copy_from_slice(octets);
        Ok(())
    }

    fn generation(&self, kind: Kind, id: u8) -> Option<usize> {
        self.generations.iter().position(|known| (known.0, known.1) == (kind, id))
    }

    fn remember(&mut self, kind: Kind, id: u8, list: List) {
        if let Some(stale) = self.generation(kind, id).or(self.generations.is_full().then_some(0)) {
            self.generations.remove(stale);
        }
        self.generations.push((kind, id, list));
    }

    /// Reads any of the four encodings of RFC 3095 5.8.6.
    fn read_list(&mut self, kind: Kind, reader: &mut Reader) -> Result<List, Error> {
        let first = reader.u8()?;
        let (inserts, removes) = (first & 0x40 != 0, first & 0x80 != 0);
        let wide = first & 0x10 != 0;
        let generation = if first & 0x20 != 0 { Some(reader.u8()?) } else { None };

        let mut list = List::default();
        if inserts || removes {
            let id = reader.u8()?;
            let reference = self.generations[self.generation(kind, id).ok_or(Error::NoContext)?].2;
            self.remember(kind, id, reference);
            let removed = if removes { read_mask(reader)? } else { 0 };
            let inserted = if inserts { read_mask(reader)? } else { 0 };
            let count = inserted.count_ones() as usize;
            let new = self.read_members(kind, count, wide, Some(first & 0x0f), reader)?;

            let is_set = |mask: u16, place: usize| mask << place & 0x8000 != 0;
            let mut new = new.indexes().iter();
            let old = reference.indexes().iter().enumerate();
            let mut kept = old.filter(|(place, _)| !is_set(removed, *place)).map(|(_, old)| old);
            for place in 0..=MAX_LIST {
                if let Some(&index) = if is_set(inserted, place) { new.next() } else { kept.next() }
                {
                    list.push(index)?;
                }
            }
        } else {
            list = self.read_members(kind, usize::from(first & 0x0f), wide, None, reader)?;
        }
        if let Some(id) = generation {
            self.remember(kind, id, list);
        }
        Ok(list)
    }

    /// Reads `count` XI fields and the items that they announce. The first XI of four bits may have
    /// come already, as `early`.
    fn read_members(
        &mut self,
        kind: Kind,
        count: usize,
        wide: bool,
        early: Option<u8>,
        reader: &mut Reader,
    ) -> Result<List, Error> {
        let mut members = ArrayVec::<u8, MAX_LIST>::new();
        if wide {
            members.extend(reader.take(count)?.iter().copied());
        } else {
            let octets = reader.take(count.saturating_sub(early.iter().len()).div_ceil(2))?;
            let nibbles = octets.iter().flat_map(|octet| [octet >> 4, octet & 0x0f]);
            let widened = early.into_iter().chain(nibbles).map(|xi| (xi & 8) << 4 | xi & 7);
            members.extend(widened.take(count));
        }
        let mut list = List::default();
        for member in members {
            if member & 0x80 != 0 {
                self.read_item(kind, member & 0x7f, reader)?;
            }
            list.push(member & 0x7f)?;
        }
        Ok(list)
    }
}

/// These have sequence numbers or trailers with a compression of their own.
pub const TUNNEL_HEADERS: Error = Error::Unsupported("AH, ESP, GRE or minimal encapsulation");

/// A mask of 7 or 15 bits, with the first place in the top bit.
fn read_mask(reader: &mut Reader) -> Result<u16, Error> {
    let first = reader.u8()?;
    let second = if first & 0x80 != 0 { reader.u8()? } else { 0 };
    Ok(u16::from_be_bytes([first, second]) << 1)
}

/// A context's tables as one packet would leave them, kept apart until the packet proves good.
pub struct Draft<'a> {
    settled: &'a Tables,
    scratch: &'a mut Tables,
    /// Whether `scratch` holds the tables. Few packets carry a list, so the copy is made on demand.
    pub is_changed: bool,
    /// By [`Kind`], whether a list came without a generation.
    pub is_unnamed: [bool; 3],
}

impl<'a> Draft<'a> {
    #[inline]
    pub fn new(settled: &'a Tables, scratch: &'a mut Tables) -> Self {
        Self { settled, scratch, is_changed: false, is_unnamed: [false; 3] }
    }

    #[inline]
    pub fn tables(&self) -> &Tables {
        if self.is_changed { self.scratch } else { self.settled }
    }

    pub fn changed(&mut self) -> &mut Tables {
        if !self.is_changed {
            self.scratch.clone_from(self.settled);
            self.is_changed = true;
        }
        self.scratch
    }

    pub fn read_list(&mut self, kind: Kind, reader: &mut Reader) -> Result<List, Error> {
        self.is_unnamed[kind as usize] = reader.0.first().is_some_and(|first| first & 0x20 == 0);
        // The usual list: empty, and without a generation to remember.
        if let [0, rest @ ..] = reader.0 {
            reader.0 = rest;
            return Ok(List::default());
        }
        self.changed().read_list(kind, reader)
    }

    /// Reads `count` XI fields of version 2, and the CSRCs that they announce.
    pub fn read_csrcs(
        &mut self,
        count: usize,
        wide: bool,
        reader: &mut Reader,
    ) -> Result<List, Error> {
        self.changed().read_members(Kind::Csrcs, count, wide, None, reader)
    }
}
