//! What a value looks like.

use std::net::{IpAddr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use wide::i8x16;

use crate::util::words::in_list;

const STATUSES: &str = "true false null nil none undefined yes no ok on off allow allowed deny denied granted required \
    optional missing invalid valid expired revoked failed failure success enabled disabled present absent unset empty \
    unknown pending read write";
const PRODUCERS_MASKS: [&str; 6] = [
    "REDACTED",
    "HIDDEN_DUE_TO_SECURITY_REASONS",
    "Sensitive Data Redacted",
    "secret contents redacted",
    "(sensitive value)",
    "(known after apply)",
];
const TECHNICAL_TERMS: &str = "sha1 sha256 sha384 sha512 oauth2 base64 x509 pbkdf2 argon2 argon2id hs256 rs256 es256 ed25519 \
    aes128 aes256 utf8mb4 fido2 auth0 saml2";

pub(super) fn is_status(value: &str) -> bool {
    value.len() < 12 && in_list(STATUSES, &value.to_ascii_lowercase())
}

/// Whether the value is already a mask, written by us or by the producer.
pub(super) fn is_mask(value: &str) -> bool {
    let inner = value.trim_matches(['[', ']', '<', '>', '*']);
    let is_tag = |tag: &str| tag.len() == 16 && tag.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_last_4 = |last: &str| last.len() == 4 && last.bytes().all(|b| b.is_ascii_alphanumeric());
    (inner.is_empty() && value.contains("***"))
        || ["redacted", "filtered", "masked", "hidden", "sensitive"]
            .iter()
            .any(|word| inner.eq_ignore_ascii_case(word) && inner != value)
        || PRODUCERS_MASKS.contains(&inner)
        || inner.strip_prefix("REDACTED:").is_some_and(is_tag)
        || value.strip_prefix("****").is_some_and(is_last_4)
        || is_keyed_hash(value)
}

/// When masking makes two keys equal, one gets a number, as in `token=[REDACTED]_2`. Returns such a
/// key without its number, which would otherwise look like the rest of a secret.
pub(super) fn without_mask_number(key: &str) -> Option<&str> {
    let (masked, number) = key.rsplit_once('_')?;
    let is_number = number.len() <= 7 && number.bytes().all(|byte| byte.is_ascii_digit());
    let start = masked.rfind('[').max(masked.rfind("****")).unwrap_or(0);
    (is_number && (is_mask(masked) || is_mask(&masked[start..]))).then_some(masked)
}

/// Vault writes this in a secret's place, so that an investigator can look the value up.
fn is_keyed_hash(value: &str) -> bool {
    value
        .strip_prefix("hmac-sha256:")
        .is_some_and(|hash| hash.len() == 64 && hash.bytes().all(|b| b.is_ascii_hexdigit()))
}

/// Whether text that stands where a value would is none: nothing, a keyword, a sign or a
/// placeholder.
pub(super) fn is_no_value(text: &str) -> bool {
    let is_keyword = ["true", "false", "null", "none", "nil", "undefined"]
        .iter()
        .any(|keyword| text.eq_ignore_ascii_case(keyword));
    let is_punctuation = text.len() < 3 && !text.contains(char::is_alphanumeric);
    is_keyword || is_punctuation || is_placeholder(text)
}

/// Whether the value starts with a date in ISO 8601, and has nothing but a time after it.
pub(super) fn is_date(value: &str) -> bool {
    matches!(
        value.as_bytes(),
        [b'1' | b'2', _, _, _, b'-', _, _, b'-', _, _, ..]
    ) && value
        .bytes()
        .all(|byte| b"0123456789-:.+ TZ".contains(&byte))
}

/// `$NAME`, `${NAME}` or an SQL placeholder: where a secret would go, not the secret.
pub(super) fn is_placeholder(value: &str) -> bool {
    let name = value
        .strip_prefix('$')
        .map(|name| name.trim_matches(['{', '}', '(', ')']));
    let is_name = |name: &str| {
        name.bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte == b'_')
    };
    value == "?"
        || value == "%s"
        || name.is_some_and(|name| is_name(name) || name.parse::<u8>().is_ok())
}

/// Whether the value only identifies a credential or where it is stored, like an AWS key id or an
/// ARN.
pub(super) fn is_reference(value: &str) -> bool {
    is_aws_key_id(value)
        || is_aws_resource_id(value)
        || value.starts_with("arn:aws")
        || (value.starts_with("projects/") && value.contains("/secrets/"))
}

/// Whether the value is written like `i-0123456789abcdef0`.
fn is_aws_resource_id(value: &str) -> bool {
    value.split_once('-').is_some_and(|(kind, id)| {
        id.len() == 17
            && id.starts_with('0')
            && id.bytes().all(|byte| byte.is_ascii_hexdigit())
            && kind.bytes().all(|byte| byte.is_ascii_lowercase())
    })
}

/// Whether the value is an AWS key id, alone or at the start of a SigV4 credential scope.
fn is_aws_key_id(value: &str) -> bool {
    let Some((id, scope)) = value.split_at_checked(20) else {
        return false;
    };
    ["AKIA", "ASIA", "AROA", "AIDA"]
        .iter()
        .any(|prefix| id.starts_with(prefix))
        && id
            .bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
        && (scope.is_empty() || scope.ends_with("aws4_request"))
}

pub(super) fn is_path(value: &str) -> bool {
    value.starts_with(['/', '~']) && !is_credential(value) || value.get(1..3) == Some(":\\")
}

/// Whether the value looks like an HTTP header's name, such as `Content-Type`.
pub(super) fn is_header_name(value: &str) -> bool {
    let is_word = |word: &str| {
        word.starts_with(char::is_uppercase)
            && word.bytes().all(|byte| byte.is_ascii_alphabetic())
            && word.len() < 14
    };
    value.split('-').all(is_word)
        && (value.contains('-') || in_list("Accept Origin Cookie Authorization", value))
}

#[inline]
pub(super) fn is_uuid(value: &[u8]) -> bool {
    const DASHES: u64 = 1 << 8 | 1 << 13 | 1 << 18 | 1 << 23;
    let Ok(value) = <&[u8; 36]>::try_from(value) else {
        return false;
    };
    [0, 16, 20].into_iter().all(|start| {
        let block = i8x16::from_array(std::array::from_fn(|at| value[start + at].cast_signed()));
        let splat = |byte: u8| i8x16::splat(byte.cast_signed());
        let within = |block: i8x16, first: u8, last: u8| {
            block.simd_gt(splat(first - 1)) & block.simd_lt(splat(last + 1))
        };
        let digits = (within(block, b'0', b'9') | within(block | splat(0x20), b'a', b'f'))
            .to_bitmask() as u16;
        let dashes = (DASHES >> start) as u16;
        digits == !dashes && block.simd_eq(splat(b'-')).to_bitmask() as u16 == dashes
    })
}

pub(super) fn is_email(value: &str) -> bool {
    let is_domain = |domain: &str| {
        domain.contains('.')
            && domain
                .chars()
                .all(|c| c.is_alphanumeric() || ".-".contains(c))
    };
    value
        .split_once('@')
        .is_some_and(|(_, domain)| is_domain(domain))
}

/// Whether the value says who or where, as an email or IP address does.
pub(super) fn is_address(value: &str) -> bool {
    is_email(value) || value.parse::<IpAddr>().is_ok() || value.parse::<SocketAddr>().is_ok()
}

/// Whether the letters and digits of `text` are an IBAN with a correct checksum.
pub(super) fn is_iban(text: &str) -> bool {
    let digits: Vec<u32> = text.chars().filter_map(|c| c.to_digit(36)).collect();
    let starts_right = matches!(digits[..], [10..36, 10..36, 0..10, 0..10, ..]);
    if !starts_right || !(15..=34).contains(&digits.len()) {
        return false;
    }
    let mut remainder = 0;
    for digit in digits[4..].iter().chain(&digits[..4]) {
        let shift = if *digit > 9 { 100 } else { 10 };
        remainder = (remainder * shift + digit) % 97;
    }
    remainder == 1
}

/// Whether the value is generated, counting UUIDs, which some servers use as one-time codes.
pub(super) fn is_opaque(value: &str) -> bool {
    is_credential(value) || value.as_bytes().get(..36).is_some_and(is_uuid)
}

pub(super) fn decode_base64(value: &str) -> Option<Vec<u8>> {
    let value = value.trim_end_matches('=');
    STANDARD_NO_PAD
        .decode(value)
        .or_else(|_| URL_SAFE_NO_PAD.decode(value))
        .ok()
}

/// `user:password` in base64, as Basic authentication and Docker's `auth` have it.
fn is_basic_auth(value: &str) -> bool {
    (8..512).contains(&value.len())
        && decode_base64(value)
            .is_some_and(|text| text.contains(&b':') && text.iter().all(u8::is_ascii_graphic))
}

/// Whether the value looks like a generated credential, rather than words, a path, a date or an id
/// of a well-known form.
pub(super) fn is_credential(value: &str) -> bool {
    let value = ["Bearer ", "Basic ", "Token "]
        .iter()
        .find_map(|scheme| value.strip_prefix(scheme))
        .unwrap_or(value);
    if value.len() < 16 {
        return is_basic_auth(value);
    }
    if !value
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"+/=_-.~:%|".contains(&byte))
        || is_uuid(value.as_bytes())
        || is_reference(value)
        || is_location(value)
    {
        return false;
    }
    let runs = || value.split(|c: char| !c.is_ascii_alphanumeric());
    let mixed_case = value.contains(|c: char| c.is_ascii_uppercase())
        && value.contains(|c: char| c.is_ascii_lowercase());
    runs().any(|run| run.len() >= 12 && is_random(run))
        || (mixed_case
            && runs()
                .filter(|run| run.len() >= 5 && is_random(run))
                .map(str::len)
                .sum::<usize>()
                >= 14)
        || is_basic_auth(value)
}

/// A file's name, a URL, or a path or cache key that starts with a word.
fn is_location(value: &str) -> bool {
    let is_word = |word: &str| {
        word.len() >= 3
            && word
                .bytes()
                .all(|byte| byte.is_ascii_lowercase() || b"-_.".contains(&byte))
    };
    let is_extension = |ending: &str| {
        (2..=7).contains(&ending.len())
            && ending.bytes().all(|b| b.is_ascii_lowercase() || b == b'4')
    };
    value
        .rsplit_once('.')
        .is_some_and(|(_, ending)| is_extension(ending))
        || value
            .trim_start_matches('/')
            .split_once(['/', ':'])
            .is_some_and(|(first, _)| {
                is_word(first) && (first.len() > 3 || !value.contains(char::is_uppercase))
            })
}

/// Whether much of a run of letters and digits fails to read as words.
fn is_random(run: &str) -> bool {
    let same_piece = |a: &u8, b: &u8| {
        if b.is_ascii_digit() {
            a.is_ascii_digit()
        } else {
            a.is_ascii_uppercase() || (a.is_ascii_lowercase() && b.is_ascii_lowercase())
        }
    };
    let pieces = || run.as_bytes().chunk_by(same_piece);
    let is_vowel = |byte: &u8| b"aeiouy".contains(&byte.to_ascii_lowercase());
    let is_word = |piece: &&[u8]| {
        piece.len() >= 3
            && (piece.len() <= 12 || piece[1].is_ascii_lowercase())
            && piece.iter().filter(|byte| is_vowel(byte)).count() * 6 >= piece.len()
            && piece
                .split(is_vowel)
                .all(|consonants| consonants.len() <= 4)
    };
    let digits = pieces().filter(|piece| piece[0].is_ascii_digit());
    let (numbers, in_numbers) = digits.fold((0, 0), |(count, length), piece| {
        (count + 1, length + piece.len())
    });
    let in_words: usize = pieces().filter(is_word).map(<[u8]>::len).sum();
    let letters = run.len() - in_numbers;
    let inner_digits = run
        .trim_end_matches(|c: char| c.is_ascii_digit())
        .contains(|c: char| c.is_ascii_digit());
    // `20260102T030405Z` has too few letters; words with one number at the end have too many words.
    // In camel case, few letters are capitals; in random text, about half.
    let capitals = run.bytes().filter(u8::is_ascii_uppercase).count();
    let has_random_case = capitals * 10 >= letters * 3 && capitals < letters;
    let non_word_letters = letters - in_words;
    letters >= 3
        && (numbers >= 3
            || has_random_case
            || non_word_letters * 4 >= letters
            || (inner_digits && (non_word_letters > 1 || numbers > 1)))
}

/// Could be a password that a person chose, as opposed to a word, a name, a number or a date.
pub(super) fn may_be_secret(value: &str) -> bool {
    if is_credential(value) {
        return true;
    }
    let count = |test: fn(&u8) -> bool| value.bytes().filter(test).count();
    let mixes = |run: &str| {
        run.contains(|c: char| c.is_ascii_digit())
            && run.contains(|c: char| c.is_ascii_alphabetic())
    };
    let separators = count(|byte| b"-_/.:".contains(byte));
    value.len() >= 6
        && count(u8::is_ascii_alphabetic) >= 3
        && !value.contains(char::is_whitespace)
        && !(is_email(value)
            || is_reference(value)
            || is_placeholder(value)
            || value.contains("://"))
        && !in_list(TECHNICAL_TERMS, &value.to_ascii_lowercase())
        && (value
            .trim_end_matches('!')
            .contains(['!', '@', '#', '$', '%', '^', '&', '*'])
            || (separators <= 1 && value.split(['-', '_', '/', '.', ':']).any(mixes)))
}
