//! Stands in for the options of a component that this build leaves out.

/// Declares a `Config` that can never be made: reading one fails, and names the Cargo feature that is missing.
#[allow(unused_macros)]
macro_rules! config {
    ($feature:literal) => {
        #[derive(Clone, Debug, schemars::JsonSchema)]
        pub enum Config {}

        impl<'de> serde::Deserialize<'de> for Config {
            fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
                let message = format!(
                    "this auditflow was built without the `{0}` feature; build it with `--features {0}`",
                    $feature
                );
                Err(serde::de::Error::custom(message))
            }
        }
    };
}

#[allow(unused_imports)]
pub(crate) use config;
