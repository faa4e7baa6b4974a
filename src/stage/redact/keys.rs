//! What a key's name says about its value. The last word that is not neutral counts most:
//! `api_token` is a token, `token_name` is a name.

use super::shape;
use super::words::in_list;
use crate::event::text::is_invisible;

/// How strongly a name claims that its value is secret, weakest first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) enum Class {
    #[default]
    Plain,
    /// Names like `key` and `session`. The value is redacted only if it looks like a credential.
    Weak,
    /// Names like `token_github`. The value is redacted unless it is ordinary words, a number or a
    /// date.
    Suspect,
    /// `tokens`, `secrets`: may hold secrets, their names, or a count.
    Plural,
    Secret,
    /// `pwd`, `pass`: a password, unless it is a path or a small count.
    Abbreviation,
    Password,
    /// The configuration selects this name, through `fields`, `pii` or a preset.
    Configured,
}

/// A key's part in a structure.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(super) enum Role {
    #[default]
    None,
    /// The name in a name/value pair.
    Name,
    Value,
    /// A Kubernetes object's `data`.
    Data,
    /// Holds Kubernetes objects that may not repeat their kind.
    Body,
    /// Holds a list of field names.
    Names,
    /// Secret only as a URL's parameter: `code`, `sig`.
    Parameter,
    /// Vault's `secret_id`, which beside a `role_id` is a password.
    SecretId,
}

#[derive(Clone, Copy, Default, Debug)]
pub(super) struct Key {
    pub class: Class,
    pub role: Role,
    /// The key describes a secret without holding one, like `name` or `expires`, so its value is
    /// normally kept even inside a secret object.
    pub is_metadata: bool,
    /// It holds an id or a time, which is no card number even if it passes for one.
    pub is_id: bool,
    /// The name itself has been searched, and holds no secret.
    pub is_clean: bool,
}

impl Key {
    /// Whether a string, number or object under it is searched just as if it had no key.
    pub fn is_ordinary(self) -> bool {
        let role_is_irrelevant = matches!(
            self.role,
            Role::None | Role::Name | Role::Names | Role::Parameter
        );
        self.class == Class::Plain && self.is_clean && role_is_irrelevant
    }
}

const PASSWORDS: &str = "password passwords passwd passphrase passcode passwort kennwort contraseña senha motdepasse pswd psswd passwrd";
const SECRETS: &str = "secret token apikey authorization authorisation cookie cookies credential credentials creds \
    mnemonic htpasswd dockerconfigjson dockercfg samlresponse samlassertion";
const SHORT_SECRETS: &str = "otp totp hotp psk";
const CARD_FIELDS: &str = "cvv cvc cvn cardnumber ccnumber";
const WEAK: &str = "key keys session sessionid sessid sid auth authn oauth jwt bearer cred csrf xsrf pat assertion verifier seed";
/// Before `key`, these make it secret.
const SECRET_KEY_PREFIXES: &str = "api secret private priv signing sign encryption encrypt decryption crypto master access \
    license licence account client shared hmac auth session ssh app application subscription admin root service \
    consumer webhook jwt aes rsa gpg pgp tls ssl deploy stream write ingest integration unseal recovery functions sas";
/// Before `key` or `token`, these make it harmless.
const HARMLESS_KEY_PREFIXES: &str = "public pub publishable idempotency idempotence cache partition sort foreign object \
    routing row hash range lookup dedup dedupe message kms bucket s3 file issue project label tag host topology";
const HARMLESS_TOKEN_PREFIXES: &str = "next page pagination continuation continue cursor sync resume idempotency sequence \
    forward backward change lock cancellation starting";
const SECRET_CODE_PREFIXES: &str = "auth authorization verification recovery backup mfa otp totp fa access reset device pin \
    security secret login factor time";
const PASSWORD_PREFIXES: &str = "db user admin root smtp mail ftp key store ssh sql mysql pg redis ldap bind proxy new old auth";
const HARMLESS_PASS_PREFIXES: &str =
    "first second last render boarding multi single compiler proxy by";
/// After a secret's name, these still mean the secret.
const NEUTRAL: &str = "value values val plain plaintext cleartext clear raw b base enc encrypted encoded hex new old \
    current previous prev confirm confirmation again repeat data string str text pem json binary bytes header material \
    content contents input prod production dev staging test live v";
const HASHES: &str = "hash hashed digest salt sha md bcrypt";
const METADATA: &str = "id ids uid uuid guid identifier accessor name names label title type types kind ttl count \
    counts length len size ref refs reference arn version versions namespace scope scopes audience aud issuer iss sub \
    subject owner user username email method methods scheme provider source mode status state reason error result \
    decision outcome action policy policies role roles expiry expires expiration expired at on time timestamp date \
    created updated changed issued revoked rotated used age seconds ms days lifetime duration timeout limit usage \
    enabled required optional valid format algorithm alg prefix suffix hint last fingerprint thumbprint description \
    strength attempts path paths file filename dir domain region stdin env field resource permissions items engine \
    display four eight key default access principal group tenant level evidence assignment definition allowed granted site same max http only secure";
const LOCATIONS: &str =
    "url uri endpoint host address link store manager helper process reset change mount";
const FLAG_PREFIXES: &str = "has is use uses require requires no num max min total allow enable skip show need needs ask \
    missing invalid automount";
const IDS: &str = "id ids uid uuid time timestamp ts at date ns nanos micros ms epoch order trace span seq sequence \
    serial offset version revision invoice ref reference tracking imei transaction txn snowflake nonce";
const PAIR_NAMES: &str = "name key k n parameterkey parametername header headername field fieldname param parameter \
    variable var setting attribute property path optionname label displayname";
const PAIR_VALUES: &str = "value values val v parametervalue headervalue stringvalue fieldvalue defaultvalue oldvalue \
    newvalue previousvalue old new from to before after";
const NAME_LISTS: &str = "fields columns keys names scopes permissions resources changed changes attributes required \
    properties tags verbs methods amr factors sanitized redacted";

fn ends_with_any(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace()
        .any(|known| word.ends_with(known))
}

/// Splits a name in snake, kebab or camel case into lower-case words. Digits and punctuation
/// separate words, and hidden characters are ignored.
pub(super) fn words(name: &str) -> Vec<String> {
    const MAX_LENGTH: usize = 256;
    let fullwidth_to_ascii = |c: char| {
        if ('！'..='～').contains(&c) {
            char::from((c as u32 - 0xfee0) as u8)
        } else {
            c
        }
    };
    let mut letters: Vec<char> = name
        .chars()
        .rev()
        .filter(|c| !is_invisible(*c) && !c.is_control())
        .take(MAX_LENGTH)
        .map(fullwidth_to_ascii)
        .collect();
    letters.reverse();
    let mut words = vec![String::new()];
    for (at, c) in letters.iter().enumerate() {
        let is = |at: usize, test: fn(char) -> bool| letters.get(at).copied().is_some_and(test);
        let before = at.wrapping_sub(1);
        let starts_camel_word = c.is_uppercase()
            && (is(before, char::is_lowercase)
                || (is(at + 1, char::is_lowercase) && is(at + 2, char::is_lowercase)));
        if starts_camel_word || !c.is_alphabetic() {
            words.push(String::new());
        }
        if c.is_alphabetic()
            && let Some(word) = words.last_mut()
        {
            word.extend(c.to_lowercase());
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

pub(super) fn classify(words: &[String]) -> Key {
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    let joined = words.concat();
    let last = words.last().copied().unwrap_or_default();
    let class = class(&words);
    let about_cards = words.iter().any(|word| in_list("card cc pan", word));
    // In `order_number`, the word before the last one says that it is an id.
    let id_words = if in_list("number no num", last) { 2 } else { 1 };
    let mut last_words = words.iter().rev().take(id_words);
    Key {
        class,
        role: role(&joined, last),
        is_metadata: class == Class::Plain && is_metadata(&words),
        is_id: !about_cards && last_words.any(|word| in_list(IDS, word)),
        is_clean: false,
    }
}

fn is_metadata(words: &[&str]) -> bool {
    let known = |word: &&str| in_list(METADATA, word) || last_word_class(&[word]) != Class::Plain;
    words
        .last()
        .is_some_and(|last| in_list("id ids uid arn at", last))
        || (!words.is_empty() && words.iter().all(known))
}

fn role(joined: &str, last: &str) -> Role {
    match joined {
        "data" | "stringdata" => Role::Data,
        "requestobject" | "responseobject" | "items" => Role::Body,
        "code" | "sig" | "ticket" | "hmac" => Role::Parameter,
        "secretid" => Role::SecretId,
        _ if last == "signature" => Role::Parameter,
        _ if in_list(PAIR_NAMES, joined) => Role::Name,
        _ if in_list(PAIR_VALUES, joined) => Role::Value,
        _ if in_list(NAME_LISTS, last) => Role::Names,
        _ => Role::None,
    }
}

fn class(all: &[&str]) -> Class {
    let of_password = all.iter().any(|word| ends_with_any(PASSWORDS, word));
    let is_significant =
        |word: &&str| !(in_list(NEUTRAL, word) || (of_password && in_list(HASHES, word)));
    let words = &all[..all
        .iter()
        .rposition(is_significant)
        .map_or(0, |last| last + 1)];
    let Some((last, before)) = words.split_last() else {
        return Class::Plain;
    };
    // `pAssWord` and `pass_word` split in the wrong places.
    let class = if ends_with_any(PASSWORDS, &words.concat()) {
        Class::Password
    } else {
        last_word_class(words)
    };
    if class != Class::Plain {
        return match before.first() {
            Some(&"checksum") => Class::Plain,
            Some(first) if in_list(FLAG_PREFIXES, first) => class.min(Class::Suspect),
            _ => class,
        };
    }
    if [METADATA, LOCATIONS, HASHES]
        .iter()
        .any(|list| in_list(list, last))
    {
        return Class::Plain;
    }
    let earlier = (1..words.len()).map(|end| match last_word_class(&words[..end]) {
        class if class >= Class::Secret && in_list("for of", words[end]) => class,
        class if class >= Class::Plural => Class::Suspect,
        _ => Class::Plain,
    });
    earlier.max().unwrap_or_default()
}

/// Classifies a name by its last word and the word before it, so that `api_key` differs from
/// `sort_key`.
fn last_word_class(words: &[&str]) -> Class {
    let (last, before) = match words {
        [.., before, last] => (*last, *before),
        [last] => (*last, ""),
        [] => return Class::Plain,
    };
    let is_compound = |ending: &str, owners: &str| {
        last.strip_suffix(ending)
            .is_some_and(|owner| !owner.is_empty() && ends_with_any(owners, owner))
    };
    match last {
        _ if ends_with_any(PASSWORDS, last) || in_list(CARD_FIELDS, last) => Class::Password,
        "pass" if in_list(HARMLESS_PASS_PREFIXES, before) => Class::Suspect,
        "pass" | "pw" | "pin" => Class::Abbreviation,
        _ if last.ends_with("pwd")
            || is_compound("pass", PASSWORD_PREFIXES)
            || is_compound("pw", PASSWORD_PREFIXES) =>
        {
            Class::Abbreviation
        }
        "token"
            if in_list(HARMLESS_TOKEN_PREFIXES, before)
                || words.ends_with(&["client", "request", "token"]) =>
        {
            Class::Plain
        }
        "secret" | "secrets" if in_list("pull existing", before) => Class::Weak,
        "key" | "keys" if in_list(HARMLESS_KEY_PREFIXES, before) => Class::Plain,
        "key" if in_list(SECRET_KEY_PREFIXES, before) => Class::Secret,
        "keys" if in_list(SECRET_KEY_PREFIXES, before) => Class::Plural,
        "code" if before == "security" => Class::Password,
        "code" | "codes" if in_list(SECRET_CODE_PREFIXES, before) => Class::Secret,
        "number" | "num" | "no" if in_list("card cc", before) => Class::Secret,
        "phrase" if in_list("seed recovery secret", before) => Class::Password,
        "answer" if in_list("security secret", before) => Class::Password,
        "response" if before == "saml" => Class::Secret,
        "id" if words.ends_with(&["external", "session", "id"]) => Class::Plain,
        "id" if in_list("session sess", before) => Class::Weak,
        "auth" if in_list("basic proxy", before) => Class::Suspect,
        "secrets" | "tokens" | "apikeys" => Class::Plural,
        _ if is_compound("token", HARMLESS_TOKEN_PREFIXES) => Class::Plain,
        _ if ends_with_any(SECRETS, last)
            || in_list(SHORT_SECRETS, last)
            || is_compound("key", SECRET_KEY_PREFIXES) =>
        {
            Class::Secret
        }
        _ if in_list(WEAK, last) || ends_with_any("sessionid sessid", last) => Class::Weak,
        _ => Class::Plain,
    }
}

impl Class {
    /// Whether `value` must be redacted under a key of this class.
    pub fn should_redact(self, value: &str) -> bool {
        let small_count = || value.len() < 4 && value.bytes().all(|byte| byte.is_ascii_digit());
        match self {
            Self::Plain => false,
            Self::Weak => shape::is_credential(value),
            Self::Suspect | Self::Plural => shape::may_be_secret(value),
            Self::Secret => {
                !(small_count() || shape::is_status(value) || shape::is_reference(value))
            }
            Self::Abbreviation => {
                !(small_count() || shape::is_status(value) || shape::is_path(value))
            }
            Self::Password | Self::Configured => true,
        }
    }
}
