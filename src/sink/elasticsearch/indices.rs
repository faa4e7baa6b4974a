//! Sets indices up where we may. Whatever is refused here only means that an event may need one of
//! its safer shapes, so nothing here is an error but a server that is too busy to answer.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use percent_encoding::utf8_percent_encode;
use reqwest::{Method, Url};
use serde_json::{Value, json};

use super::mapping::{self, FlatType};
use crate::net::endpoint::RESERVED;
use crate::sink::api::Verdict;
use crate::sink::format::Format;
use crate::sink::http::{self, Classify, Client, Response};

const MAX_REMEMBERED: usize = 4096;
/// An index can be deleted or rolled over, and the server then makes one by itself at the next
/// event. So we look again before a batch, unless we did this recently.
const REMEMBERED_FOR: Duration = Duration::from_secs(1);
/// Leaves out the fields, which may be thousands. `@timestamp` keeps every index in the reply.
const MAPPING_FILTER: &str = "filter_path=*.mappings._meta,*.mappings.properties.@timestamp";
/// What the fixed shape adds to an index that has reached its limit of fields.
const FIELDS_TO_ADD: u64 = 20;

#[derive(Clone, Copy, PartialEq)]
enum Mapping {
    Ours,
    /// Someone else's, or one that we may not read.
    Foreign,
    /// Someone else's, to which we have tried to add our fields.
    Extended,
}

pub struct Indices {
    base: Url,
    format: Format,
    known: RefCell<HashMap<String, (Mapping, Instant)>>,
}

impl Indices {
    pub fn new(base: Url, format: Format) -> Self {
        Self {
            base,
            format,
            known: RefCell::default(),
        }
    }

    /// `path` is empty, or starts with `/`.
    pub fn url(&self, path: &str) -> Url {
        let mut url = self.base.clone();
        url.set_path(&format!("{}{path}", self.base.path().trim_end_matches('/')));
        url
    }

    /// Creates the index if it is missing. Returns whether it has our mapping.
    pub async fn prepare(&self, client: &Client, index: &str, sink: &str) -> Result<bool, Verdict> {
        if let Some((known, since)) = self.known.borrow().get(index)
            && since.elapsed() < REMEMBERED_FOR
        {
            return Ok(*known == Mapping::Ours);
        }
        // Percent-encoding is how a name has date math, which only the server can resolve.
        if index.contains('%') {
            return Ok(false);
        }
        let session = Session::new(self, client, index);
        let Some(mapping) = session.find_or_create().await? else {
            return Ok(false);
        };
        let mut known = self.known.borrow_mut();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        let before = known.insert(index.into(), (mapping, Instant::now()));
        if matches!(before, Some((Mapping::Ours, _))) && mapping != Mapping::Ours {
            tracing::warn!(
                component = sink,
                "an index was made anew without our mapping, so its events cannot be found by \
                 `auditflow.actor` and the like; install `auditflow index-template`, and roll it over"
            );
        }
        Ok(mapping == Mapping::Ours)
    }

    /// Makes room for the fixed shape in an index that is not ours, once for each look at it.
    pub async fn extend(&self, client: &Client, index: &str) -> Result<(), Verdict> {
        if !matches!(self.known.borrow().get(index), Some((Mapping::Foreign, _))) {
            return Ok(());
        }
        Session::new(self, client, index).add_own_fields().await?;
        if let Some((known, _)) = self.known.borrow_mut().get_mut(index) {
            *known = Mapping::Extended;
        }
        Ok(())
    }
}

/// The requests about one index.
struct Session<'a> {
    indices: &'a Indices,
    client: &'a Client,
    /// A slash and the index's name, encoded.
    path: String,
}

impl<'a> Session<'a> {
    fn new(indices: &'a Indices, client: &'a Client, index: &str) -> Self {
        let path = format!("/{}", utf8_percent_encode(index, RESERVED));
        Self {
            indices,
            client,
            path,
        }
    }

    /// `None` if there was no answer, or the login was refused. The bulk request then says why.
    async fn call(
        &self,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Result<Option<Response>, Verdict> {
        let mut url = self.indices.url(path);
        // A query such as `pipeline=…` is meant for the bulk request.
        url.set_query(None);
        if method == Method::GET {
            url.set_query(Some(MAPPING_FILTER));
        }
        let body = if body.is_null() {
            vec![]
        } else {
            body.to_string().into()
        };
        match self.client.call(method, &url, &[http::JSON], body).await {
            Ok(response) if matches!(response.status, 429 | 502..=504) => Err(response.verdict()),
            Ok(response) => Ok(Some(response).filter(|response| response.status != 401)),
            Err(Verdict::TimedOut(failure)) => Err(failure.into()),
            Err(_) => Ok(None),
        }
    }

    async fn read_mapping(&self) -> Result<Option<Response>, Verdict> {
        self.call(
            Method::GET,
            &format!("{}/_mapping", self.path),
            &Value::Null,
        )
        .await
    }

    fn whose(response: &Response) -> Mapping {
        // An alias or a data stream has several indices, and the newest sorts last.
        let reply = response.json();
        let newest = reply
            .as_object()
            .and_then(|indices| indices.values().next_back());
        match newest {
            Some(index) if mapping::is_ours(&index["mappings"]) => Mapping::Ours,
            _ => Mapping::Foreign,
        }
    }

    async fn find_or_create(&self) -> Result<Option<Mapping>, Verdict> {
        let Some(found) = self.read_mapping().await? else {
            return Ok(None);
        };
        // An account may be allowed to create an index that it may not look at.
        if !matches!(found.status, 403 | 404) {
            return Ok(Some(Self::whose(&found)));
        }
        let flat_types = match self.indices.format {
            Format::Ocsf => &[
                Some(FlatType::Elasticsearch),
                Some(FlatType::OpenSearch),
                None,
            ][..],
            _ => &[None],
        };
        for flat in flat_types {
            let body = json!({"mappings": mapping::mappings(*flat)});
            let Some(created) = self.call(Method::PUT, &self.path, &body).await? else {
                return Ok(None);
            };
            if created.json()["acknowledged"].is_boolean() {
                return Ok(Some(Mapping::Ours));
            }
            if created.says("data stream") {
                self.call(
                    Method::PUT,
                    &format!("/_data_stream{}", self.path),
                    &Value::Null,
                )
                .await?;
            }
            if !created.says("mapper_parsing") {
                break;
            }
        }
        // Another process may have created it meanwhile, or a template will at the first event.
        let found = self.read_mapping().await?;
        let is_settled = |found: &Response| !(found.status == 404 && found.says("index_not_found"));
        Ok(found.filter(is_settled).as_ref().map(Self::whose))
    }

    async fn add_own_fields(&self) -> Result<(), Verdict> {
        // Apart, since the index may have a `@timestamp` of another type.
        self.add_fields(json!({"@timestamp": {"type": "date"}}))
            .await?;
        self.add_fields(mapping::own_properties()).await
    }

    async fn add_fields(&self, properties: Value) -> Result<(), Verdict> {
        let path = format!("{}/_mapping", self.path);
        let fields = json!({"properties": properties});
        let reply = self.call(Method::PUT, &path, &fields).await?;
        let text = reply
            .map(|reply| String::from_utf8_lossy(&reply.body).into_owned())
            .unwrap_or_default();
        let after = text
            .split_once("Limit of total fields [")
            .map(|(_, after)| after);
        if let Some(limit) = after.and_then(|after| after.split(']').next()?.parse::<u32>().ok()) {
            let settings =
                json!({"index.mapping.total_fields.limit": u64::from(limit) + FIELDS_TO_ADD});
            self.call(Method::PUT, &format!("{}/_settings", self.path), &settings)
                .await?;
            self.call(Method::PUT, &path, &fields).await?;
        }
        Ok(())
    }
}
