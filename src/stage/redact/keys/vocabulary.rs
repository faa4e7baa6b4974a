//! The English words by which names are classified.

pub const PASSWORDS: &str = "password passwords passwd passphrase passcode pswd psswd passwrd";
pub const SECRETS: &str = "secret token apikey authorization authorisation cookie cookies credential credentials creds \
    mnemonic htpasswd dockerconfigjson dockercfg samlresponse samlassertion";
pub const SHORT_SECRETS: &str = "otp totp hotp psk";
pub const CARD_FIELDS: &str = "cvv cvc cvn cardnumber ccnumber";
pub const WEAK: &str = "key keys session sessionid sessid sid auth authn oauth jwt bearer cred csrf xsrf crumb pat assertion verifier seed";
/// Before `key`, these make it secret.
pub const SECRET_KEY_PREFIXES: &str = "api secret private priv signing sign encryption encrypt decryption crypto master access \
    license licence account client shared hmac auth session ssh app application subscription admin root service \
    consumer webhook jwt aes rsa gpg pgp tls ssl deploy stream write ingest integration unseal recovery functions sas";
/// Before `key` or `token`, these make it harmless.
pub const HARMLESS_KEY_PREFIXES: &str = "public pub publishable idempotency idempotence cache partition sort foreign object \
    by type routing row hash range correlation request trace event entity lookup dedup dedupe message kms bucket s3 file issue project label tag host topology";
pub const HARMLESS_TOKEN_PREFIXES: &str = "next page pagination continuation continue cursor sync resume idempotency sequence \
    forward backward change lock cancellation starting elevated creation fencing etag delta skip";
pub const SECRET_CODE_PREFIXES: &str = "auth authorization verification recovery backup mfa otp totp fa access reset device pin \
    security secret login factor time oauth oob activation invite invitation";
pub const PASSWORD_PREFIXES: &str = "db user admin root smtp mail ftp key store ssh sql mysql pg redis ldap bind proxy new old auth";
pub const HARMLESS_PASS_PREFIXES: &str =
    "first second last render boarding multi single compiler proxy by";
/// After a secret's name, these still mean the secret.
pub const NEUTRAL: &str = "value values val plain plaintext cleartext clear raw b base enc encrypted encoded hex new old \
    current previous prev confirm confirmation again repeat data string str text pem json binary bytes header material \
    content contents input prod production dev staging test live v";
pub const HASHES: &str = "hash hashed digest salt sha md bcrypt";
pub const METADATA: &str = "id ids uid uuid guid identifier accessor name names label title type types kind ttl count \
    counts length len size ref refs reference arn version versions namespace scope scopes audience aud issuer iss sub \
    subject owner user username email method methods scheme provider source mode status state reason error result \
    decision outcome action policy policies role roles expiry expires expiration expired at on time timestamp date \
    created updated changed issued revoked rotated used age seconds ms days lifetime duration timeout limit usage \
    enabled required optional valid format algorithm alg prefix suffix hint last fingerprint thumbprint description \
    strength attempts path paths file filename dir domain region stdin env field resource permissions items engine \
    display four eight key default jti kid exp iat nbf access principal group tenant level evidence assignment definition allowed granted site same max http only secure";
pub const LOCATIONS: &str =
    "url uri endpoint host address link store manager helper process reset change mount";
pub const FLAG_PREFIXES: &str = "has is use uses require requires no num max min total allow enable skip show need needs ask \
    missing invalid automount";
pub const IDS: &str = "id ids uid uuid time timestamp ts at date ns nanos micros ms epoch order trace span seq sequence \
    serial offset version revision invoice ref reference tracking imei transaction txn snowflake nonce";
/// As a name's last word, these say who or when, or that it is an id, whatever comes before them.
pub const METADATA_ENDINGS: &str = "id ids uid arn at by date time timestamp ip ips creator author actor requester \
    issuer count";
/// As a name's last word, these say who, where or what for.
pub const CONTEXT: &str = "user users login account accounts member members team teams org organization organisation \
    company department customer client application app service project workspace repository repositories repo repos \
    environment environments cluster rack zone location country city device agent platform browser hostname server \
    origin network cidr cidrs addresses addr from via to for purpose note notes comment comments message msg summary \
    justification ticket tags tag labels category rule rules verb verbs operation effect permission privileges groups \
    resources target object approver reviewer grantee grantor recipient holder since until before after \
    day year modified deleted accessed seen visibility selection scoped active vault engine mount backend \
    authority entity claims grant grants flow protocol strategy details detail info metadata context";
/// These name a record's field beyond doubt. Each may have `name`, `path` or `key` after it.
pub const FIELD_NAMES: &str = "field column col attribute attr property prop param parameter setting variable var header option loc pointer";
/// These name a record's field if it has a value beside it.
pub const LOOSE_FIELD_NAMES: &str = "name key k n path label displayname instancepath datapath jsonpath keyname configkey configname";
pub const VALUES: &str = "value values val v";
/// These hold a field's value if the record names the field.
pub const LOOSE_VALUES: &str = "old new from to before after previous prev current original updated was now lhs rhs left right \
    input given received actual expected rejected provided submitted attempted invalid got added removed rows";
/// After one of those, these change nothing, as in `toString` and `new_data`.
pub const VALUE_TYPES: &str = "string str text data json state content";
pub const NAME_LISTS: &str = "fields columns cols keys names scopes permissions resources changed attributes required \
    properties tags verbs methods amr factors sanitized redacted columnnames keynames";
