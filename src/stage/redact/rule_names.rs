//! The names of the rules that are code rather than rows of a table. Users see them in metrics,
//! and write them in `disable` and `rules`.

/// These are also the names of rows in `rules.txt`.
pub const PRIVATE_KEY: &str = "private-key";
pub const SQL_PARAMETER: &str = "sql-parameter";

/// The value's key names a secret.
pub const KEY: &str = "key";
/// The user's `fields` name it.
pub const FIELD: &str = "field";
/// One of the user's `patterns` matches it.
pub const PATTERN: &str = "pattern";
pub const RACK_GATEWAY: &str = "rack-gateway";
/// A record names a secret field, and this is one of its values.
pub const PAIR: &str = "pair";
pub const KUBERNETES_SECRET: &str = "kubernetes-secret";
pub const ASSIGNMENT: &str = "assignment";
pub const HEADER: &str = "header";
pub const FLAG: &str = "flag";
pub const XML: &str = "xml";
pub const PHP: &str = "php";
pub const URL_PASSWORD: &str = "url-password";
pub const PATH_TOKEN: &str = "path-token";
pub const OAUTH_CODE: &str = "oauth-code";
pub const JWK: &str = "jwk";
pub const BASE64: &str = "base64";
pub const CARD: &str = "card";
pub const CARD_TRACK: &str = "card-track";
/// It follows a secret's name in prose.
pub const NAMED: &str = "named";
/// It is the old or the new value of a secret, in text.
pub const CHANGE: &str = "change";
/// Text is masked because it could not be searched to the end. This cannot be turned off.
pub const UNINSPECTABLE: &str = "uninspectable";

/// Those that can be turned off or given a treatment.
pub const ADJUSTABLE: [&str; 20] = [
    KEY,
    FIELD,
    PATTERN,
    RACK_GATEWAY,
    PAIR,
    KUBERNETES_SECRET,
    ASSIGNMENT,
    HEADER,
    FLAG,
    XML,
    PHP,
    URL_PASSWORD,
    PATH_TOKEN,
    OAUTH_CODE,
    JWK,
    BASE64,
    CARD,
    CARD_TRACK,
    NAMED,
    CHANGE,
];

/// Whether the rule goes only by a name near the value, so that the table of commands may overrule
/// it.
pub fn goes_by_name(rule: &str) -> bool {
    [PAIR, ASSIGNMENT, HEADER, FLAG, NAMED].contains(&rule)
}
