//! A closed segment's summary. Its Bloom filter lets a search skip the segment, and its waypoints
//! let a reader trust the segment piece by piece. An anchor signs the summary's hash.

use super::hex::Hex;
use super::seal::Head;

const MAGIC: &[u8] = b"auditflow summary 1\n";
const WAYPOINT_SIZE: usize = 8 + 32;
/// With these, about one search in a thousand reads a segment in vain.
const BITS_PER_TERM: usize = 15;
const PROBES: u64 = 8;
/// A segment with more terms gets no filter, and is always read.
const MAX_TERMS: usize = 4 << 20;
const MAX_WAYPOINTS: usize = 1 << 18;
pub const MAX_SIZE: u64 = 32 << 20;
/// The bytes of records between two waypoints.
pub const WAYPOINT_SPACING: usize = 256 << 10;

/// Raise this with any change to how an event's actor, tenant or request id is found. A filter is
/// asked about those only if it was filled by the same rules as the reader uses.
pub const FACT_RULES: u32 = 1;

/// What a record can be looked up by. The numbers are part of the format.
#[derive(Clone, Copy, PartialEq)]
pub enum Lookup {
    Id = 0,
    Actor = 1,
    Tenant = 2,
    RequestId = 3,
}

/// A value to look up, as a filter knows it.
#[derive(Clone, Copy)]
pub struct Term {
    lookup: Lookup,
    checksum: u32,
}

impl Term {
    pub fn new(lookup: Lookup, value: &str) -> Self {
        let checksum = crc32fast::hash(value.as_bytes()) ^ lookup as u32;
        Self { lookup, checksum }
    }
}

/// The bits that stand for a term, in a filter of `bits` bits.
fn positions(checksum: u32, bits: usize) -> impl Iterator<Item = usize> {
    let mixed = u64::from(checksum).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let step = (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    (0..PROBES).map(move |probe| {
        let hash = mixed.wrapping_add(step.wrapping_mul(probe));
        ((u128::from(hash) * bits as u128) >> 64) as usize
    })
}

pub struct Summary {
    fact_rules: u32,
    pub waypoints: Vec<Head>,
    filter: Vec<u8>,
}

impl Summary {
    pub fn parse(file: &[u8]) -> Option<Self> {
        let (fact_rules, rest) = file.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (count, rest) = rest.split_first_chunk()?;
        let length = (u32::from_le_bytes(*count) as usize).checked_mul(WAYPOINT_SIZE)?;
        let (waypoints, filter) = rest.split_at_checked(length)?;
        let waypoint = |bytes: &[u8]| {
            let (seq, hash) = bytes.split_first_chunk()?;
            Some(Head {
                seq: u64::from_le_bytes(*seq),
                hash: Hex::copy(hash),
            })
        };
        let waypoints = waypoints.chunks(WAYPOINT_SIZE).map(waypoint);
        Some(Self {
            fact_rules: u32::from_le_bytes(*fact_rules),
            waypoints: waypoints.collect::<Option<_>>()?,
            filter: filter.to_vec(),
        })
    }

    /// False only if no record in the segment has this term.
    pub fn may_hold(&self, term: Term) -> bool {
        let is_comparable = term.lookup == Lookup::Id || self.fact_rules == FACT_RULES;
        if self.filter.is_empty() || !is_comparable {
            return true;
        }
        positions(term.checksum, 8 * self.filter.len())
            .all(|bit| self.filter[bit / 8] & (1 << (bit % 8)) != 0)
    }
}

/// Picks a waypoint after every [`WAYPOINT_SPACING`] bytes of records.
#[derive(Default)]
pub struct Waypoints {
    pub heads: Vec<Head>,
    bytes_since: usize,
}

impl Waypoints {
    pub fn note_record(&mut self, length: usize, head: Head) {
        self.bytes_since += length;
        if self.bytes_since >= WAYPOINT_SPACING && self.heads.len() < MAX_WAYPOINTS {
            self.heads.push(head);
            self.bytes_since = 0;
        }
    }
}

#[derive(Default)]
pub struct SummaryBuilder {
    pub waypoints: Waypoints,
    checksums: Vec<u32>,
    /// Recent terms, so that an actor who occurs again and again is mostly kept once.
    recent: Vec<Option<u32>>,
}

impl SummaryBuilder {
    pub fn add(&mut self, term: Term) {
        const RECENT_TERMS: usize = 4096;
        self.recent.resize(RECENT_TERMS, None);
        let slot = &mut self.recent[term.checksum as usize % RECENT_TERMS];
        let is_new = slot.replace(term.checksum) != Some(term.checksum);
        if is_new && self.checksums.len() <= MAX_TERMS {
            self.checksums.push(term.checksum);
        }
    }

    /// Returns the bytes of the summary's file.
    pub fn finish(mut self) -> Vec<u8> {
        let mut file = MAGIC.to_vec();
        file.extend(FACT_RULES.to_le_bytes());
        file.extend((self.waypoints.heads.len() as u32).to_le_bytes());
        for head in &self.waypoints.heads {
            file.extend(head.seq.to_le_bytes());
            file.extend(head.hash.0);
        }
        if self.checksums.len() > MAX_TERMS {
            return file;
        }
        self.checksums.sort_unstable();
        self.checksums.dedup();
        let mut filter = vec![0; self.checksums.len() * BITS_PER_TERM / 8 + 8];
        for checksum in self.checksums {
            for bit in positions(checksum, 8 * filter.len()) {
                filter[bit / 8] |= 1 << (bit % 8);
            }
        }
        file.extend(filter);
        file
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_holds_all_that_was_added_and_little_else() {
        let term = |n: u32| Term::new(Lookup::Actor, &format!("user{n}@example.com"));
        let mut builder = SummaryBuilder::default();
        (0..50_000).for_each(|n| builder.add(term(n)));
        let summary = Summary::parse(&builder.finish()).unwrap();
        assert!((0..50_000).all(|n| summary.may_hold(term(n))));
        let others = (50_000..150_000).filter(|n| summary.may_hold(term(*n)));
        assert!(others.count() < 200);
    }

    /// If this fails, raise `FACT_RULES` or `TIME_RULES` as their comments say, and then update it.
    #[test]
    fn the_rules_are_numbered_for_the_present_table_of_producers() {
        let table = include_str!("../event/producer/table.txt");
        let rows = table.lines().filter(|line| !line.trim().starts_with('#'));
        let checksum = crc32fast::hash(rows.collect::<String>().as_bytes());
        assert_eq!((FACT_RULES, checksum), (1, 1388717734));
    }
}
