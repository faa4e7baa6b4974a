//! Finds which of a few hundred keywords are in a short string, in any case. On strings this short
//! an automaton spends its time waiting for its own previous state; here each position is one
//! independent look-up.

const GRAMS: usize = 1 << 15;

/// Five bits for each byte: one code for each letter in either case, one for all digits, and five
/// for the rest.
const CODES: [u8; 256] = {
    let mut codes = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        codes[byte] = match byte as u8 {
            letter @ (b'a'..=b'z' | b'A'..=b'Z') => letter & 31,
            b'0'..=b'9' => 27,
            b'-' => 28,
            b'.' => 29,
            b' ' => 30,
            b'_' | b'$' | b'~' | b'+' | b'/' | b':' => 31,
            _ => 0,
        };
        byte += 1;
    }
    codes
};

/// A gram is the codes of the last three bytes, in its low bits.
#[inline(always)]
pub(super) fn next_gram(gram: usize, byte: u8) -> usize {
    gram << 5 | usize::from(CODES[usize::from(byte)])
}

fn gram(bytes: &[u8]) -> usize {
    bytes.iter().copied().fold(0, next_gram)
}

pub(super) struct Keywords {
    /// For each gram, one more than the index of the first word that starts with it; or zero.
    starts: Box<[u16; GRAMS]>,
    /// Sorted by gram.
    words: Vec<(usize, String, Option<usize>)>,
}

impl Keywords {
    /// Each keyword comes with its owner, which is a rule's index. A two-byte keyword matches only
    /// if another byte follows it. One with no owner counts only for [`Self::may_start_with`].
    pub fn new(keywords: impl Iterator<Item = (String, Option<usize>)>) -> Self {
        let mut starts = Box::new([0; GRAMS]);
        let mut words = Vec::new();
        for (word, owner) in keywords {
            let grams = match word.as_bytes() {
                pair @ [_, _] => gram(pair) << 5..=gram(pair) << 5 | 31,
                bytes => gram(&bytes[..3])..=gram(&bytes[..3]),
            };
            words.extend(grams.map(|gram| (gram, word.clone(), owner)));
        }
        words.sort();
        words
            .iter()
            .enumerate()
            .rev()
            .for_each(|(index, (gram, ..))| starts[*gram] = index as u16 + 1);
        Self { starts, words }
    }

    #[inline(always)]
    pub fn may_start_with(&self, gram: usize) -> bool {
        self.starts[gram % GRAMS] != 0
    }

    pub fn matching_rules(&self, text: &[u8]) -> Vec<usize> {
        let mut matching_rules = Vec::new();
        let mut gram = 0;
        for (at, byte) in text.iter().enumerate() {
            gram = next_gram(gram, *byte);
            if self.may_start_with(gram) && at >= 2 {
                self.confirm(&text[at - 2..], gram % GRAMS, &mut matching_rules);
            }
        }
        matching_rules
    }

    #[cold]
    fn confirm(&self, rest: &[u8], gram: usize, matching_rules: &mut Vec<usize>) {
        let candidates = self.words[usize::from(self.starts[gram]) - 1..].iter();
        for (_, word, owner) in candidates.take_while(|(start, ..)| *start == gram) {
            if rest
                .get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
            {
                matching_rules.extend(owner.filter(|owner| !matching_rules.contains(owner)));
            }
        }
    }
}
