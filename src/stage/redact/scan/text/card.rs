//! Payment card numbers. One number in ten passes the Luhn check, so the brand's prefix and length
//! must fit too.

use super::Scan;
use crate::stage::redact::extent::until;
use crate::stage::redact::limits::MIN_CARD_LENGTH;
use crate::stage::redact::rule_names::{CARD, CARD_TRACK};

impl Scan<'_> {
    pub(super) fn cards(&mut self) {
        let mut at = 0;
        // A card number is at least 13 bytes long, so testing every 13th byte cannot miss one.
        while let Some(&probe) = self.bytes.get(at + MIN_CARD_LENGTH - 1) {
            if !probe.is_ascii_digit() && probe != b' ' && probe != b'-' {
                at += MIN_CARD_LENGTH;
                continue;
            }
            let in_number = |byte: &&u8| byte.is_ascii_digit() || b" -".contains(byte);
            let start = at + MIN_CARD_LENGTH
                - self.bytes[at..at + MIN_CARD_LENGTH]
                    .iter()
                    .rev()
                    .take_while(in_number)
                    .count();
            let end = at
                + MIN_CARD_LENGTH
                + self.bytes[at + MIN_CARD_LENGTH..]
                    .iter()
                    .take_while(in_number)
                    .count();
            for first in start..(end + 1).saturating_sub(MIN_CARD_LENGTH) {
                if let Some(end) = self.track_at(first) {
                    self.hit(first..end, CARD_TRACK);
                } else if let Some(end) = self.card_at(first) {
                    self.hit(first..end, CARD);
                }
            }
            at = end + 1;
        }
    }

    /// Returns the end of the magnetic stripe's data that starts at `start`, if there is any. Track 1
    /// is `NUMBER^NAME^DIGITS`, and track 2 `NUMBER=DIGITS`, which a chip writes with a `D`.
    fn track_at(&self, start: usize) -> Option<usize> {
        const MAX_NAME_LENGTH: usize = 26;
        const MIN_EXPIRY_LENGTH: usize = 4;
        if self.byte(start.wrapping_sub(1)).is_ascii_digit() {
            return None;
        }
        let number_end = until(self.bytes, start, |at, byte| {
            at > start + 19 || !byte.is_ascii_digit()
        });
        let separator = match self.byte(number_end) {
            b'=' | b'D' => number_end,
            b'^' => until(self.bytes, number_end + 1, |at, byte| {
                at > number_end + MAX_NAME_LENGTH || byte == b'^'
            }),
            _ => return None,
        };
        let expiry = self
            .bytes
            .get(separator + 1..separator + 1 + MIN_EXPIRY_LENGTH)?;
        let end = until(self.bytes, separator + 1, |at, byte| {
            at > separator + 64 || !byte.is_ascii_alphanumeric()
        });
        let digits: Vec<u8> = self.bytes[start..number_end]
            .iter()
            .map(|it| it - b'0')
            .collect();
        // In a hash, a run of digits and a `D` are followed by other letters.
        let is_hex = self.byte(separator) == b'D'
            && !self.bytes[separator + 1..end]
                .iter()
                .all(|it| it.is_ascii_digit() || *it == b'F');
        (expiry.iter().all(u8::is_ascii_digit) && !is_hex && is_card(&digits, true)).then_some(end)
    }

    /// Returns the end of the card number that starts at `start`, if there is one.
    fn card_at(&mut self, start: usize) -> Option<usize> {
        let before = |back: usize| self.byte(start.wrapping_sub(back));
        let joined = |sign: u8, other: u8| {
            sign.is_ascii_alphanumeric() || (b".-_".contains(&sign) && other.is_ascii_digit())
        };
        if !(b'2'..=b'6').contains(&self.byte(start))
            || joined(before(1), before(2))
            || before(1) == b'_'
            || before(1) == b'-' && before(2) != b' '
        {
            return None;
        }
        let digits_from = |at: usize| {
            self.bytes
                .get(at..)
                .unwrap_or_default()
                .iter()
                .take(20)
                .take_while(|b| b.is_ascii_digit())
                .count()
        };
        let run = digits_from(start);
        let layouts: &[&[usize]] = if run == 4 {
            &[
                &[4, 4, 4, 4, 3],
                &[4, 4, 4, 4],
                &[4, 6, 5],
                &[4, 6, 4],
                &[4, 4, 4, 3],
            ]
        } else {
            &[&[run]]
        };
        let end = layouts.iter().find_map(|groups| {
            let mut end = start;
            for (index, group) in groups.iter().enumerate() {
                let separated = index == 0
                    || (self.byte(end) == self.byte(start + 4) && b" -".contains(&self.byte(end)));
                if index > 0 {
                    end += 1;
                }
                if !separated || digits_from(end) != *group {
                    return None;
                }
                end += group;
            }
            let digits: Vec<u8> = self.bytes[start..end]
                .iter()
                .filter(|b| b.is_ascii_digit())
                .map(|b| b - b'0')
                .collect();
            if joined(self.byte(end), self.byte(end + 1)) {
                return None;
            }
            is_card(&digits, groups.len() > 1).then_some(end)
        })?;
        if run != 4 && self.is_id_at(start, end) {
            return None;
        }
        Some(end)
    }

    /// Whether a key, in the document or in the text, calls this number an id.
    fn is_id_at(&mut self, start: usize, end: usize) -> bool {
        let name_end = start
            - self.bytes[..start]
                .iter()
                .rev()
                .take(4)
                .take_while(|byte| b"=: \"'#/".contains(byte))
                .count();
        let is_whole_value = !self.text[..start].ends_with(' ') && self.byte(end) != b' ';
        (self.placement.is_id && is_whole_value)
            || self
                .name_ending_at(name_end)
                .is_some_and(|(_, key)| key.is_id)
    }
}

fn is_card(digits: &[u8], grouped: bool) -> bool {
    let prefix = digits
        .iter()
        .take(4)
        .fold(0, |prefix, digit| prefix * 10 + u32::from(*digit));
    let brand_fits = match digits.len() {
        13 => matches!(prefix, 4000..=4999),
        14 => matches!(prefix, 3000..=3059 | 3600..=3699 | 3800..=3999),
        15 => matches!(prefix, 3400..=3499 | 3700..=3799),
        16 => {
            matches!(prefix, 2200..=2720 | 3528..=3589 | 4000..=5899 | 6011 | 6200..=6599 | 6759..=6763)
        }
        // Without separators, a 19-digit number is far more often a 64-bit id.
        19 => grouped && prefix >= 4000,
        _ => false,
    };
    let luhn = |(place, digit): (usize, &u8)| {
        u32::from(if place % 2 == 1 {
            digit * 2 % 10 + digit / 5
        } else {
            *digit
        })
    };
    brand_fits && digits.iter().rev().enumerate().map(luhn).sum::<u32>() % 10 == 0
}
