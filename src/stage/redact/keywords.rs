//! Finds which of a few hundred keywords are in a short string, in any case. On strings this short an automaton
//! spends its time waiting for its own previous state; here each position is one independent look-up.

const GRAMS: usize = 1 << 15;

pub(super) struct Keywords {
    /// One bit for each [`gram`] that some keyword starts with.
    starts: Box<[u64; GRAMS / 64]>,
    /// Sorted by gram.
    words: Vec<(usize, String, usize)>,
}

/// Five bits of each of three bytes, which also folds case.
#[inline(always)]
fn gram(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |gram, byte| gram << 5 | usize::from(byte & 31))
}

impl Keywords {
    /// Each keyword comes with its owner's number. One of two bytes is found only where a third follows.
    pub fn new(keywords: impl Iterator<Item = (String, usize)>) -> Self {
        let (mut starts, mut words) = (Box::new([0; GRAMS / 64]), Vec::new());
        for (word, owner) in keywords {
            let grams = match word.as_bytes() {
                [first, second] => gram(&[*first, *second, 0])..=gram(&[*first, *second, 31]),
                bytes => gram(&bytes[..3])..=gram(&bytes[..3]),
            };
            for gram in grams {
                starts[gram / 64] |= 1 << (gram % 64);
                words.push((gram, word.clone(), owner));
            }
        }
        words.sort();
        Self { starts, words }
    }

    pub fn owners(&self, text: &[u8]) -> Vec<usize> {
        let mut owners = Vec::new();
        for (at, gram) in text.windows(3).map(gram).enumerate() {
            if self.starts[gram / 64 % self.starts.len()] >> (gram % 64) & 1 == 1 {
                self.confirm(&text[at..], gram, &mut owners);
            }
        }
        owners
    }

    #[cold]
    fn confirm(&self, rest: &[u8], gram: usize, owners: &mut Vec<usize>) {
        let candidates = &self.words[self.words.partition_point(|(start, ..)| *start < gram)..];
        for (_, word, owner) in candidates.iter().take_while(|(start, ..)| *start == gram) {
            if rest.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
                && !owners.contains(owner)
            {
                owners.push(*owner);
            }
        }
    }
}
