//! Finds AWS credentials, in the order that AWS's own tools do.
//!
//! The first source that is configured decides. If it fails, that is an error: going on to the next
//! would sign as someone else, such as the node in place of the pod.

use std::time::{Duration, Instant};

use reqsign_aws_v4::{
    AssumeRoleWithWebIdentityCredentialProvider, Credential, DefaultCredentialProvider,
    ECSCredentialProvider, EnvCredentialProvider, IMDSv2CredentialProvider,
    ProcessCredentialProvider, SharedConfig,
};
use reqsign_core::time::Timestamp;
use reqsign_core::{Context, ProvideCredential, SigningCredential};
use tokio::sync::Mutex;

use super::machine;
use super::settings::variable;
use crate::util::error_chain;

/// A missing permission is refused too, and must not cause a call to STS for every request.
const MIN_REREAD_INTERVAL: Duration = Duration::from_secs(2);
/// Credentials that cannot be renewed are used until this long before they expire.
const MIN_TIME_LEFT: Duration = Duration::from_secs(15);

pub struct Credentials {
    region: String,
    context: Context,
    /// With the time when they were read.
    cached: Mutex<Option<(Credential, Instant)>>,
}

impl Credentials {
    pub fn new(region: &str) -> Self {
        Self {
            region: region.into(),
            context: machine::context(region),
            cached: Mutex::default(),
        }
    }

    pub async fn get(&self) -> Result<Credential, String> {
        let mut cached = self.cached.lock().await;
        let last = cached
            .clone()
            .filter(|(credential, _)| credential.is_valid_at(Timestamp::now() + MIN_TIME_LEFT));
        if let Some((credential, read_at)) = &last
            && (credential.is_valid() || read_at.elapsed() < MIN_REREAD_INTERVAL)
        {
            return Ok(credential.clone());
        }
        let credential = match (self.find().await, last) {
            (Ok(credential), _) | (Err(_), Some((credential, _))) => credential,
            (Err(cause), None) => return Err(format!("no usable AWS credentials: {cause}")),
        };
        *cached = Some((credential.clone(), Instant::now()));
        Ok(credential)
    }

    pub async fn forget(&self) {
        let mut cached = self.cached.lock().await;
        cached.take_if(|(_, read_at)| read_at.elapsed() >= MIN_REREAD_INTERVAL);
    }

    async fn find(&self) -> Result<Credential, String> {
        if let Some(found) = self
            .ask("the environment", EnvCredentialProvider::new())
            .await?
        {
            return Ok(found);
        }
        if variable("AWS_ROLE_ARN")
            .or(variable("AWS_WEB_IDENTITY_TOKEN_FILE"))
            .is_some()
        {
            return self.assume_web_identity().await;
        }
        if let Some(found) = self.read_profile().await? {
            return Ok(found);
        }
        let container_uris = [
            "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
            "AWS_CONTAINER_CREDENTIALS_FULL_URI",
        ];
        if let Some(name) = container_uris
            .into_iter()
            .find(|name| variable(name).is_some())
        {
            let found = self
                .ask("the container's role", ECSCredentialProvider::new())
                .await?;
            return found.ok_or_else(|| format!("{name} cannot be used"));
        }
        const ADVICE: &str =
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give this pod or machine a role";
        match self
            .ask("this machine's role", IMDSv2CredentialProvider::new())
            .await
        {
            Ok(found) => found.ok_or_else(|| ADVICE.into()),
            Err(cause) => Err(format!("{cause}; {ADVICE}")),
        }
    }

    async fn assume_web_identity(&self) -> Result<Credential, String> {
        let (Some(role), Some(file)) = (
            variable("AWS_ROLE_ARN"),
            variable("AWS_WEB_IDENTITY_TOKEN_FILE"),
        ) else {
            return Err(
                "AWS_ROLE_ARN and AWS_WEB_IDENTITY_TOKEN_FILE go together; set both or neither"
                    .into(),
            );
        };
        let source = format!("the role {role}, with the web identity token in {file}");
        let session = variable("AWS_ROLE_SESSION_NAME").unwrap_or("auditflow".into());
        let mut provider =
            AssumeRoleWithWebIdentityCredentialProvider::with_config(role, file.into())
                .with_role_session_name(session)
                .with_region(self.region.clone());
        if variable("AWS_STS_REGIONAL_ENDPOINTS").is_none_or(|choice| choice != "legacy") {
            provider = provider.with_regional_sts_endpoint();
        }
        let found = self.ask(&source, provider).await?;
        found.ok_or_else(|| format!("{source}: there is no token"))
    }

    /// A profile may hold keys, or name a role, a single sign-on session or a command.
    async fn read_profile(&self) -> Result<Option<Credential>, String> {
        let named = variable("AWS_PROFILE");
        let source = format!("the profile `{}`", named.as_deref().unwrap_or("default"));
        let builder = DefaultCredentialProvider::builder()
            .no_env()
            .no_web_identity();
        let files = builder.no_process().no_ecs().no_imds().build();
        if let Some(found) = self.ask(&source, files).await? {
            return Ok(Some(found));
        }
        if let Some(found) = self.ask(&source, ProcessCredentialProvider::new()).await? {
            return Ok(Some(found));
        }
        match SharedConfig::new().load(&self.context).await {
            // A profile that only holds settings leaves the credentials to the container or machine.
            Ok(profile)
                if named.is_some() && profile.get("region").or(profile.get("output")).is_none() =>
            {
                Err(format!(
                    "{source}, which AWS_PROFILE names, has no credentials or does not exist"
                ))
            }
            Ok(_) => Ok(None),
            Err(error) => Err(format!("{source}: {}", error_chain(&error))),
        }
    }

    async fn ask(
        &self,
        source: &str,
        provider: impl ProvideCredential<Credential = Credential>,
    ) -> Result<Option<Credential>, String> {
        match provider.provide_credential(&self.context).await {
            Ok(found) => Ok(found.filter(|credential| !credential.access_key_id.is_empty())),
            Err(error) => Err(format!("{source}: {}", error_chain(&error))),
        }
    }
}
