//! What a name can say about its value.

use crate::stage::redact::shape;

/// How strongly a name claims that its value is secret, weakest first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Class {
    #[default]
    Plain,
    /// Names like `phone`, with that kind of personal data turned on. The value is redacted if it has
    /// a number in it.
    Number,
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

impl Class {
    /// Whether `value` must be redacted under a key of this class.
    pub fn should_redact(self, value: &str) -> bool {
        let small_count = || value.len() < 4 && value.bytes().all(|byte| byte.is_ascii_digit());
        match self {
            Self::Plain => false,
            Self::Number => value.bytes().filter(u8::is_ascii_digit).count() >= 5,
            Self::Weak => shape::is_credential(value),
            Self::Suspect | Self::Plural => shape::may_be_secret(value),
            Self::Secret => {
                !(small_count()
                    || shape::is_status(value)
                    || shape::is_reference(value)
                    || shape::is_date(value))
            }
            Self::Abbreviation => {
                !(small_count() || shape::is_status(value) || shape::is_path(value))
            }
            Self::Password | Self::Configured => true,
        }
    }
}

/// A key's part in a structure.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub enum Role {
    #[default]
    None,
    /// In a record, it names the field that the values belong to.
    Name,
    /// In a record, it holds one of that field's values.
    Value,
    /// Holds a list of field names.
    Names,
    /// `changes` and `diff`, which may hold field names, values or whole records.
    Changes,
    /// Holds nothing but secrets, under any names: `credentials`, `cookies`.
    Store,
    /// A Kubernetes object's `data`.
    Data,
    /// Holds Kubernetes objects that may not repeat their kind.
    Body,
    /// Says which Kubernetes resource an event is about.
    Target,
    /// Secret only as a URL's parameter: `sig`, `ticket`.
    Parameter,
    /// `code`, which is secret in OAuth.
    Code,
    /// Vault's `secret_id`, which beside a `role_id` is a password.
    SecretId,
    /// `clientToken`, which is no secret if it is a UUID.
    ClientToken,
    /// `kty`, by which a JSON Web Key is known.
    KeyType,
    /// The arguments of a command whose program is in another field.
    Arguments,
    /// Docker's `Entrypoint`, whose arguments are in `Cmd`.
    Entrypoint,
    /// auditd's `a1`, the first of a command's arguments in fields of their own.
    FirstArgument,
    /// auditd's `proctitle`, a command in hex.
    Title,
}

/// What a member of a secret object, such as `token: {…}`, holds.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub enum Content {
    #[default]
    Unknown,
    /// The secret itself: `value`, `raw`, `new`.
    Secret,
    /// Usually who, where or what for, though a secret could be named so: `team`, `rule`.
    Context,
    /// Never the secret: `name`, `expires`, `created_by`.
    Metadata,
}

#[derive(Clone, Copy, Default, Debug)]
pub struct Key {
    pub class: Class,
    /// The rule to report, if it is more specific than the one that reads the name.
    pub rule: Option<&'static str>,
    pub role: Role,
    /// The role is beyond doubt, as that of `column_name` and `new_value` is, and that of `path` and
    /// `to` is not.
    pub is_explicit: bool,
    pub content: Content,
    /// It holds an id or a time, which is no card number even if it passes for one.
    pub is_id: bool,
    /// In text, the words before it may belong to the name, as in `API key` and `mot de passe`.
    pub may_end_phrase: bool,
    /// The name itself has been searched, and holds no secret.
    pub is_clean: bool,
}

impl Key {
    /// Whether a string, number or object under it is searched just as if it had no key.
    pub fn is_ordinary(self) -> bool {
        let role_is_irrelevant = match self.role {
            Role::None | Role::Names | Role::Parameter => true,
            Role::Name => !self.is_explicit,
            _ => false,
        };
        self.class == Class::Plain && self.is_clean && role_is_irrelevant
    }
}
