//! The checksummed record that segments, cursors and dead letters are made of. `docs/storage.md`
//! has the layout.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::event::Id;

/// UTF-8 never holds 0xFF, so no event can contain something that passes for a record.
pub const MAGIC: [u8; 2] = [0xff, 0xaf];
pub const HEADER: usize = 12;
/// Damage shorter than this cannot have been an event.
pub const MIN_EVENT_SIZE: u64 = (HEADER + 16 + 8 + 1 + 4 + 2) as u64;

/// An event that counts only once a [`COMMIT`] follows, since its source would otherwise read it
/// again.
pub const EVENT: u8 = 1;
/// An event that cannot be read again, and so counts by itself.
pub const LONE_EVENT: u8 = 2;
/// Changes to source positions. It ends a batch, and is written twice unless it is empty.
pub const COMMIT: u8 = 3;
/// All source positions. It starts each segment of formats 1 and 2.
pub const SNAPSHOT: u8 = 4;
/// Everything before it had reached the disk when it was written.
pub const SYNCED: u8 = 5;
pub const CURSOR: u8 = 6;
pub const PARKED: u8 = 7;
/// All source positions and all stage state, as of one address.
pub const CHECKPOINTS: u8 = 8;
/// Changes to stage state. They count once a [`COMMIT`] follows.
pub const STAGE_STATE: u8 = 9;
/// An event in a pack, with the address at which it ended in its segment.
pub const PACKED_EVENT: u8 = 10;

/// Stands for a sink in each event that is meant for it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct Tag(u32);

impl Tag {
    pub fn of(sink: &str) -> Self {
        Self(crc32fast::hash(sink.as_bytes()))
    }
}

/// Appends a record whose payload `fill` writes.
pub fn write(out: &mut Vec<u8>, kind: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    draft(out, kind, fill);
    add_checksums(&mut out[start..]);
}

/// The same, but without its checksum. Reading bytes straight after writing them stalls the CPU, so
/// a batch gets all of its checksums afterwards.
pub fn draft(out: &mut Vec<u8>, kind: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[MAGIC[0], MAGIC[1], 0, 0, 0, 0, kind, 0, 0, 0, 0, 0]);
    fill(out);
    let length = (out.len() - start - HEADER) as u32;
    out[start + 8..start + HEADER].copy_from_slice(&length.to_le_bytes());
}

pub fn add_checksums(mut records: &mut [u8]) {
    while let Some((record, rest)) = header(records)
        .and_then(|(_, length)| std::mem::take(&mut records).split_at_mut_checked(length))
    {
        let checksum = crc32fast::hash(&record[6..]);
        record[2..6].copy_from_slice(&checksum.to_le_bytes());
        records = rest;
    }
}

/// The kind and the whole length that a header claims.
pub fn header(bytes: &[u8]) -> Option<(u8, usize)> {
    let header: &[u8; HEADER] = bytes
        .first_chunk()
        .filter(|header| header.starts_with(&MAGIC))?;
    Some((
        header[6],
        HEADER + u32::from_le_bytes(*header.last_chunk()?) as usize,
    ))
}

/// The payload of `record`, if its checksum holds.
pub fn check(record: &[u8]) -> Option<&[u8]> {
    (record.get(2..6)? == crc32fast::hash(&record[6..]).to_le_bytes()).then(|| &record[HEADER..])
}

pub struct StoredEvent<'a> {
    pub id: Id,
    pub received: Timestamp,
    pub source_time: Option<Timestamp>,
    tags: &'a [u8],
    pub text: &'a [u8],
}

impl<'a> StoredEvent<'a> {
    /// Set in the byte that counts an event's sinks, if a source time follows that byte.
    const HAS_SOURCE_TIME: u8 = 0x80;

    pub fn new(
        id: Id,
        received: Timestamp,
        source_time: Option<Timestamp>,
        text: &'a [u8],
    ) -> Self {
        Self {
            id,
            received,
            source_time,
            tags: &[],
            text,
        }
    }

    pub fn write(&self, out: &mut Vec<u8>, tags: &[Tag]) {
        out.extend_from_slice(&self.id.0.to_le_bytes());
        out.extend_from_slice(&self.received.as_microsecond().to_le_bytes());
        match self.source_time {
            None => out.push(tags.len() as u8),
            Some(time) => {
                out.push(tags.len() as u8 | Self::HAS_SOURCE_TIME);
                out.extend_from_slice(&time.as_microsecond().to_le_bytes());
            }
        }
        tags.iter()
            .for_each(|tag| out.extend_from_slice(&tag.0.to_le_bytes()));
        out.extend_from_slice(self.text);
    }

    pub fn read(payload: &'a [u8]) -> Option<Self> {
        let (id, rest) = payload.split_first_chunk()?;
        let (received, rest) = read_time(rest)?;
        let (count, rest) = rest.split_first()?;
        let (source_time, rest) = match count & Self::HAS_SOURCE_TIME {
            0 => (None, rest),
            _ => read_time(rest).map(|(time, rest)| (Some(time), rest))?,
        };
        let (tags, text) =
            rest.split_at_checked(4 * usize::from(count & !Self::HAS_SOURCE_TIME))?;
        Some(Self {
            id: Id(u128::from_le_bytes(*id)),
            received,
            source_time,
            tags,
            text,
        })
    }

    pub fn is_for(&self, sink: Tag) -> bool {
        self.tags().any(|tag| tag == sink)
    }

    pub fn tags(&self) -> impl Iterator<Item = Tag> {
        self.tags
            .as_chunks()
            .0
            .iter()
            .map(|tag| Tag(u32::from_le_bytes(*tag)))
    }
}

/// The size of the record that [`write_packed`] makes for an event with a payload this long.
pub fn packed_size(payload_length: usize) -> u64 {
    (HEADER + 8 + payload_length) as u64
}

pub fn write_packed(out: &mut Vec<u8>, end: u64, event: &StoredEvent, tags: &[Tag]) {
    write(out, PACKED_EVENT, |out| {
        out.extend_from_slice(&end.to_le_bytes());
        event.write(out, tags);
    });
}

/// An event's record of any kind.
pub struct EventRecord<'a> {
    pub event: StoredEvent<'a>,
    /// The address after it.
    pub end: u64,
    pub packed_size: u64,
}

impl<'a> EventRecord<'a> {
    /// `end` is the address after the record, which a packed event replaces with its own. `None` if
    /// the record is no event.
    pub fn read(kind: u8, payload: &'a [u8], end: u64) -> Option<Self> {
        let (end, payload) = match kind {
            EVENT | LONE_EVENT => (end, payload),
            PACKED_EVENT => read_number(payload)?,
            _ => return None,
        };
        Some(Self {
            event: StoredEvent::read(payload)?,
            end,
            packed_size: packed_size(payload.len()),
        })
    }
}

/// A number of 8 bytes, and what follows it.
pub fn read_number(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let (number, rest) = bytes.split_first_chunk()?;
    Some((u64::from_le_bytes(*number), rest))
}

pub fn synced_mark() -> Vec<u8> {
    let mut mark = Vec::new();
    write(&mut mark, SYNCED, |_| {});
    mark
}

/// A time in microseconds, and what follows it.
pub fn read_time(bytes: &[u8]) -> Option<(Timestamp, &[u8])> {
    let (micros, rest) = bytes.split_first_chunk()?;
    Some((
        Timestamp::from_microsecond(i64::from_le_bytes(*micros)).ok()?,
        rest,
    ))
}

/// One of a source's saved places. No value deletes it.
pub struct Position {
    pub key: String,
    pub value: Option<Vec<u8>>,
}

pub type Positions = BTreeMap<String, Vec<u8>>;

pub fn write_field(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
    out.extend_from_slice(bytes);
}

/// A length-prefixed field, and what follows it.
pub fn read_field(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u32::from_le_bytes(*length) as usize)
}

/// An empty value stands for a deletion.
pub fn write_position(out: &mut Vec<u8>, key: &str, value: &[u8]) {
    write_field(out, key.as_bytes());
    write_field(out, value);
}

pub fn apply_positions(positions: &mut Positions, mut payload: &[u8]) {
    while let Some((key, rest)) = read_field(payload)
        && let Some((value, rest)) = read_field(rest)
    {
        let key = String::from_utf8_lossy(key).into_owned();
        if value.is_empty() {
            positions.remove(&key);
        } else {
            positions.insert(key, value.to_vec());
        }
        payload = rest;
    }
}
