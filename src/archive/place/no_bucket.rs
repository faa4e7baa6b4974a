//! Stands in for `bucket` in a build without `aws`. No object can be made.

use std::convert::Infallible;
use std::fmt;
use std::io::{self, Read};

use super::{Entry, Lock};

#[derive(Clone)]
pub struct Object(Infallible);

impl Object {
    pub fn from_url(_: &str) -> Result<Self, String> {
        Err(
            "this auditflow was built without the `aws` feature; copy the bucket to a folder"
                .into(),
        )
    }

    pub fn join(&self, _: &str) -> Self {
        match self.0 {}
    }

    pub fn parent_and_name(&self) -> Option<(Self, String)> {
        match self.0 {}
    }

    pub fn list(&self) -> io::Result<Vec<Entry>> {
        match self.0 {}
    }

    pub fn open(&self) -> Box<dyn Read + Send> {
        match self.0 {}
    }

    pub fn lock(&self) -> Lock {
        match self.0 {}
    }

    pub fn prefetch(_: Vec<&Self>) {}
}

impl fmt::Display for Object {
    fn fmt(&self, _: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {}
    }
}
