//! The parameters in a request's URL. The page's own URL has the same filters, by the same names.

use std::io;

use clap::ValueEnum;

use crate::config;
use crate::trail::export::Format;
use crate::trail::query::{Glob, Query, Range, Text, parse_id, parse_time};

pub struct Parameters(Vec<(String, String)>);

pub fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

impl Parameters {
    pub fn parse(query: &str) -> Self {
        let decode = |text: &str| {
            percent_encoding::percent_decode_str(&text.replace('+', " "))
                .decode_utf8_lossy()
                .into()
        };
        let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        Self(
            pairs
                .filter(|(_, value)| !value.is_empty())
                .map(|(name, value)| (decode(name), decode(value)))
                .collect(),
        )
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    pub fn read<T>(
        &self,
        name: &str,
        parse: fn(&str) -> Result<T, String>,
    ) -> io::Result<Option<T>> {
        self.get(name).map(parse).transpose().map_err(invalid)
    }

    /// Every value of a parameter that may be repeated.
    fn read_all<T>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> io::Result<Vec<T>> {
        let values = self.0.iter().filter(|(known, _)| known == name);
        values
            .map(|(_, value)| parse(value).map_err(invalid))
            .collect()
    }

    /// `exact` lists the filters in which `*` and `?` are no wildcards, as after a click on a value.
    fn globs(&self, name: &str) -> io::Result<Vec<Glob>> {
        let is_exact = self
            .get("exact")
            .is_some_and(|names| names.split(',').any(|one| one == name));
        self.read_all(name, |text| {
            if is_exact {
                Ok(Glob::exact(text))
            } else {
                Glob::parse(text)
            }
        })
    }

    pub fn query(&self) -> io::Result<Query> {
        let range = Range {
            since: self.read("since", parse_time)?,
            until: self.read("until", parse_time)?,
        };
        if let (Some(since), Some(until)) = (range.since, range.until)
            && since >= until
        {
            return Err(invalid(
                "`From` must be before `Before`; a date alone is that day's midnight in UTC",
            ));
        }
        Ok(Query {
            actors: self.globs("actor")?,
            actions: self.globs("action")?,
            outcomes: self.read_all("outcome", |text| Ok(text.into()))?,
            tenants: self.globs("tenant")?,
            resources: self.globs("resource")?,
            addresses: self.globs("address")?,
            request_ids: self.read_all("request", |text| Ok(Glob::exact(text)))?,
            ids: self.read_all("id", parse_id)?,
            texts: self.read_all("text", Text::parse_words)?.concat(),
            conditions: self.read_all("where", config::condition)?,
            range,
        })
    }

    /// Returns the export format and its file extension.
    pub fn format(&self) -> io::Result<(Format, &str)> {
        let name = self.get("format").unwrap_or("ndjson");
        Ok((
            Format::from_str(name, false)
                .map_err(|_| invalid("the format is ndjson, csv or parquet"))?,
            name,
        ))
    }
}
