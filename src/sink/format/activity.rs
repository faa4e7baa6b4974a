//! What kind of thing an action's name says was done, for the formats that classify events.
//!
//! A name is read as words, whatever its spelling: `CreateUser`, `user.create` and `user_created`
//! are the same. One word is the verb, and the last of the others is what it was done to.

use crate::event::Value;
use crate::event::facts::{Fact, Facts};
use crate::util::words::in_list;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Activity {
    Authentication(Authentication),
    Account(AccountChange),
    Group(GroupChange),
    Api(Verb),
    /// The event has no action.
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Authentication {
    Logon,
    Logoff,
    Other,
}

/// The values are OCSF's.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum AccountChange {
    Create = 1,
    Enable = 2,
    PasswordChange = 3,
    PasswordReset = 4,
    Disable = 5,
    Delete = 6,
    AttachPolicy = 7,
    DetachPolicy = 8,
    Lock = 9,
    EnableFactor = 10,
    DisableFactor = 11,
    Unlock = 12,
    Other = 99,
}

/// The values are OCSF's.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum GroupChange {
    AssignPrivileges = 1,
    RevokePrivileges = 2,
    AddUser = 3,
    RemoveUser = 4,
    Delete = 5,
    Create = 6,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Verb {
    Create,
    Read,
    Update,
    Delete,
    Enable,
    Disable,
    Lock,
    Unlock,
    Reset,
    Attach,
    Detach,
    Other,
}

const VERBS: [(Verb, &str); 11] = [
    (
        Verb::Create,
        "create created add added post insert register registered",
    ),
    (
        Verb::Read,
        "read get list watch view viewed describe head lookup search download downloaded",
    ),
    (
        Verb::Update,
        "update updated patch put set edit edited change changed modify modified rename renamed",
    ),
    (
        Verb::Delete,
        "delete deleted deletecollection remove removed revoke revoked destroy destroyed drop dropped",
    ),
    (
        Verb::Enable,
        "enable enabled activate activated reactivate unsuspend",
    ),
    (
        Verb::Disable,
        "disable disabled deactivate deactivated suspend suspended",
    ),
    (Verb::Lock, "lock locked"),
    (Verb::Unlock, "unlock unlocked"),
    (Verb::Reset, "reset"),
    (Verb::Attach, "attach attached"),
    (Verb::Detach, "detach detached"),
];
/// These are often nouns, as in `post_delete` or `list_update`.
const ALSO_NOUNS: &str = "post list watch view patch set change lock search download";
/// These say how it went or how it was done, and not what it was done to.
const QUALIFIERS: &str = "success succeeded successful ok failed failure fail error denied blocked attempt attempted \
    event activity lifecycle v1 v2";
/// These may follow the word for a logon, and leave it one.
const LOGON_DETAILS: &str = "user mfa 2fa otp sso saml oidc oauth password challenge verification start started \
    complete completed callback post with via by as from";
const FACTORS: &str = "mfa 2fa otp totp factor";

fn verb_of(word: &str) -> Option<Verb> {
    let found = VERBS.iter().find(|(_, words)| in_list(words, word));
    found.map(|(verb, _)| *verb)
}

/// Splits at punctuation and capitals, and joins the two words of "sign in" and the like.
fn words_of(name: &str) -> Vec<String> {
    let characters: Vec<char> = name.chars().collect();
    let mut spaced = String::new();
    for (at, c) in characters.iter().enumerate() {
        let follows_lower = at > 0 && characters[at - 1].is_lowercase();
        let precedes_lower = characters
            .get(at + 1)
            .is_some_and(|next| next.is_lowercase());
        if !c.is_alphanumeric() || (c.is_uppercase() && (follows_lower || precedes_lower)) {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase().filter(|c| c.is_alphanumeric()));
    }
    let mut words: Vec<String> = Vec::new();
    for word in spaced.split_whitespace() {
        let is_second_half = words
            .last()
            .is_some_and(|last| in_list("log logged sign signed", last))
            && in_list("in on out off", word);
        if is_second_half {
            words.pop();
        }
        words.push(match word {
            "in" | "on" if is_second_half => "login".into(),
            "logon" | "signin" | "signon" => "login".into(),
            _ if is_second_half => "logout".into(),
            "logoff" | "signout" => "logout".into(),
            _ => word.into(),
        });
    }
    words.retain(|word| !in_list(QUALIFIERS, word));
    words
}

/// The index of the verb. It is first in the name's last part, as in `iam:DeleteAccessList`, or
/// else the last verb there is, as in `access_list.delete`.
fn find_verb(name: &str, words: &[String]) -> Option<usize> {
    let last = words.iter().rposition(|word| verb_of(word).is_some())?;
    let last_part = name.rsplit(['.', ':', '/']).next().unwrap_or(name);
    let first = words.len().saturating_sub(words_of(last_part).len());
    let Some(word) = words.get(first).filter(|word| verb_of(word).is_some()) else {
        return Some(last);
    };
    let is_noun =
        in_list(ALSO_NOUNS, word) && !in_list(ALSO_NOUNS, &words[last]) && last + 1 == words.len();
    Some(if is_noun { last } else { first })
}

impl Activity {
    pub fn of(facts: &Facts) -> Self {
        const MAX_NAME_LENGTH: usize = 256;
        let crud = facts.root().get("crud").and_then(Value::as_str);
        let stated = crud.map(|letter| match &*letter {
            "c" => Verb::Create,
            "r" => Verb::Read,
            "u" => Verb::Update,
            "d" => Verb::Delete,
            _ => Verb::Other,
        });
        let action = facts.get(Fact::Action);
        action.map_or(Self::Unknown, |name| {
            Self::named(super::cut(&name, MAX_NAME_LENGTH), stated)
        })
    }

    /// `stated` is the verb, if the producer gives it beside the name.
    fn named(name: &str, stated: Option<Verb>) -> Self {
        let words = words_of(name);
        let verb_at = find_verb(name, &words);
        let mut nouns: Vec<&str> = words.iter().map(String::as_str).collect();
        let verb_word = verb_at.map(|at| nouns.remove(at));
        let verb = verb_word.and_then(verb_of).unwrap_or(Verb::Other);
        if verb_word.is_none_or(|word| word == "post")
            && let Some(kind) = authentication(&nouns)
        {
            return Self::Authentication(kind);
        }
        let change = group_change(verb, &nouns).map(Self::Group);
        let change = change.or_else(|| account_change(verb, &nouns).map(Self::Account));
        change.unwrap_or(Self::Api(stated.unwrap_or(verb)))
    }
}

fn authentication(nouns: &[&str]) -> Option<Authentication> {
    if let Some(at) = nouns.iter().rposition(|word| in_list("login logout", word)) {
        let rest = &nouns[at + 1..];
        let is_the_act = rest
            .first()
            .is_some_and(|word| in_list("with via by as from", word))
            || rest.iter().all(|word| in_list(LOGON_DETAILS, word));
        return match nouns[at] {
            _ if !is_the_act => None,
            "login" => Some(Authentication::Logon),
            _ => Some(Authentication::Logoff),
        };
    }
    match nouns {
        [.., "user", "session", "start"] | [.., "authenticate" | "authenticated"] => {
            Some(Authentication::Logon)
        }
        [.., "user", "session", "end"] => Some(Authentication::Logoff),
        // MongoDB's `authCheck` is about permissions.
        ["auth", "check"] => None,
        ["auth" | "authentication", ..] | ["user", "authentication", ..] => {
            Some(Authentication::Other)
        }
        _ => None,
    }
}

fn group_change(verb: Verb, nouns: &[&str]) -> Option<GroupChange> {
    // A security group or a log group holds no people.
    let at = nouns
        .iter()
        .position(|word| in_list("group groups team", word))?;
    if at > 0
        && !in_list(
            "user member members iam admin directory to from",
            nouns[at - 1],
        )
    {
        return None;
    }
    let is_about_member = nouns
        .iter()
        .any(|word| in_list("member members membership", word))
        || nouns[at..].contains(&"user")
        || (at > 0 && in_list("to from", nouns[at - 1]));
    match (verb, &nouns[at + 1..]) {
        (Verb::Create, _) if is_about_member => Some(GroupChange::AddUser),
        (Verb::Delete, _) if is_about_member => Some(GroupChange::RemoveUser),
        (Verb::Attach | Verb::Update, ["policy"]) => Some(GroupChange::AssignPrivileges),
        (Verb::Detach | Verb::Delete, ["policy"]) => Some(GroupChange::RevokePrivileges),
        (Verb::Create, []) => Some(GroupChange::Create),
        (Verb::Delete, []) => Some(GroupChange::Delete),
        _ => None,
    }
}

fn account_change(verb: Verb, nouns: &[&str]) -> Option<AccountChange> {
    use AccountChange as Change;
    match (verb, nouns) {
        (Verb::Update, [.., "password"] | ["login", "profile"]) => Some(Change::PasswordChange),
        (Verb::Create | Verb::Delete, ["login", "profile"]) => Some(Change::Other),
        (Verb::Reset, [.., "password"]) => Some(Change::PasswordReset),
        (Verb::Attach | Verb::Update, [.., "user", "policy"]) => Some(Change::AttachPolicy),
        (Verb::Detach | Verb::Delete, [.., "user", "policy"]) => Some(Change::DetachPolicy),
        (_, [.., factor] | [.., factor, "device" | "authentication"])
            if in_list(FACTORS, factor) =>
        {
            match verb {
                Verb::Enable => Some(Change::EnableFactor),
                Verb::Disable => Some(Change::DisableFactor),
                _ => None,
            }
        }
        // A bank account or a storage account is no one's login. Nor is a user changed by being
        // added to something.
        (_, [.., "user" | "users" | "serviceaccount" | "serviceaccounts"] | ["account"])
        | (_, [.., "user" | "service", "account" | "accounts"])
            if !nouns.iter().any(|word| {
                in_list("to from team org project repo workspace channel role", word)
            }) =>
        {
            match verb {
                Verb::Create => Some(Change::Create),
                Verb::Delete => Some(Change::Delete),
                Verb::Enable => Some(Change::Enable),
                Verb::Disable => Some(Change::Disable),
                Verb::Lock => Some(Change::Lock),
                Verb::Unlock => Some(Change::Unlock),
                Verb::Update => Some(Change::Other),
                _ => None,
            }
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn real_action_names_are_classified() {
        use AccountChange as A;
        use Activity::{Account, Api, Group};
        let auth = Activity::Authentication;
        for (activity, names) in [
            (
                auth(Authentication::Logon),
                "auth.login ConsoleLogin user.sign_in UserLoggedIn UserLoginFailed login_success \
                 user.session.start login.with.github POST:/login signin",
            ),
            (
                auth(Authentication::Logoff),
                "auth.logout UserSignedOut user.session.end LOGOFF",
            ),
            (
                auth(Authentication::Other),
                "auth.token_refresh user.authentication.verify",
            ),
            (
                Account(A::Create),
                "CreateUser user.create user_created user.lifecycle.create CREATE_USER \
                 google.iam.admin.v1.CreateServiceAccount",
            ),
            (
                Account(A::Delete),
                "DeleteUser iam:DeleteUser user.destroy dropUser",
            ),
            (Account(A::Disable), "user.lifecycle.suspend SUSPEND_USER"),
            (Account(A::Lock), "user.account.lock"),
            (Account(A::Other), "UpdateUser CreateLoginProfile"),
            (
                Account(A::PasswordChange),
                "ChangePassword user.account.update_password UpdateLoginProfile",
            ),
            (
                Account(A::PasswordReset),
                "user.account.reset_password password.reset",
            ),
            (Account(A::AttachPolicy), "AttachUserPolicy PutUserPolicy"),
            (Account(A::DetachPolicy), "DetachUserPolicy"),
            (
                Account(A::EnableFactor),
                "EnableMFADevice user.mfa.factor.activate",
            ),
            (
                Account(A::DisableFactor),
                "DeactivateMFADevice two_factor_authentication.disabled",
            ),
            (
                Group(GroupChange::AddUser),
                "AddUserToGroup group.user_membership.add ADD_GROUP_MEMBER team.add_member",
            ),
            (
                Group(GroupChange::RemoveUser),
                "RemoveUserFromGroup group.remove_member",
            ),
            (
                Group(GroupChange::Create),
                "CreateGroup group.lifecycle.create",
            ),
            (
                Api(Verb::Create),
                "create CreateSecurityGroup CreateLogGroup CreateChangeSet bank_account.create \
                 project.add_user",
            ),
            (
                Api(Verb::Read),
                "list GetUser ListUsers GetSigninToken login_history.view GET:/login",
            ),
            (
                Api(Verb::Update),
                "UpdateAccountPasswordPolicy auth.settings.update UpdateIPSet list_update",
            ),
            (
                Api(Verb::Delete),
                "login_policy.delete DeleteAccessList post_delete delete_post user.document.delete \
                 document.delete.failed",
            ),
            (
                Api(Verb::Other),
                "login_policy.evaluate AssumeRole authCheck catalog.index … .",
            ),
        ] {
            for name in names.split_whitespace() {
                assert_eq!(Activity::named(name, None), activity, "{name}");
            }
        }
    }
}
