//! Lists of words, which are written as one string with spaces between them.

pub fn in_list(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace().any(|known| known == word)
}
