//! Stand-ins for the options of components that this build leaves out. None can ever be made: reading one fails, and
//! names the Cargo feature that is missing.

macro_rules! missing {
    ($name:ident, $feature:literal) => {
        #[cfg(not(feature = $feature))]
        #[derive(Clone, Debug)]
        pub enum $name {}

        #[cfg(not(feature = $feature))]
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
                let advice = concat!("build it with `--features ", $feature, "`");
                Err(serde::de::Error::custom(format!(
                    "this auditflow was built without the `{}` feature; {advice}",
                    $feature
                )))
            }
        }
    };
}

missing!(Kafka, "kafka");
