//! Lists of words, which are written as one string with spaces between them.

pub fn in_list(list: &str, word: &str) -> bool {
    // Most words are in no list, and a plain search says so several times as fast.
    list.contains(word) && list.split_ascii_whitespace().any(|known| known == word)
}
