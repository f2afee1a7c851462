//! Records in a Route 53 hosted zone.

use std::time::{Duration, Instant};

use super::signed::{checked, xml_text};
use super::{Aws, Error, Kind};
use crate::http::markup::escape;

const LIST: &str = "route53:ListResourceRecordSets";
const MOST_SETS: usize = 100_000;
/// What one change may hold: values, and characters in all of them.
const MOST_VALUES: usize = 1000;
const MOST_CHARACTERS: usize = 32_000;

pub struct Zone<'a> {
    pub aws: &'a Aws,
    pub id: &'a str,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RecordSet {
    /// In lower case, without the final dot.
    pub name: String,
    /// With a routing policy, such as weights, a space and the set's identifier follow. berthgate makes no such
    /// set, so it must not take one for a plain set of that type.
    pub kind: String,
    pub ttl: u32,
    /// A TXT value has its quotes.
    pub values: Vec<String>,
}

/// Where the next page begins: a name, a type and, among sets with a routing policy, an identifier.
type Start = (String, String, Option<String>);

impl Zone<'_> {
    /// In lower case, without the final dot.
    pub async fn name(&self) -> Result<String, Error> {
        const ACTION: &str = "route53:GetHostedZone";
        let answer = self.call(ACTION, &format!("hostedzone/{}", self.id), String::new()).await?;
        let name =
            xml_text(&answer, "Name").ok_or_else(|| Error::new(ACTION, Kind::Other, "the answer has no name"))?;
        Ok(name.trim().trim_end_matches('.').to_ascii_lowercase())
    }

    pub async fn set(&self, name: &str, kind: &str) -> Result<Option<RecordSet>, Error> {
        // A list starts at a name, but does not stop there.
        let (sets, _) = self.page(&[("name", name), ("type", kind), ("maxitems", "10")]).await?;
        Ok(sets.into_iter().find(|set| set.name == name && set.kind == kind))
    }

    /// All sets below `domain`. Route 53 sorts by reversed labels, so they come in one run.
    pub async fn sets_under(&self, domain: &str) -> Result<Vec<RecordSet>, Error> {
        let below = |name: &str| name.strip_suffix(domain).is_some_and(|rest| rest.ends_with('.'));
        let (mut sets, mut next) = self.page(&[("name", domain)]).await?;
        let mut count = sets.iter().filter(|set| below(&set.name)).count();
        while let Some(start) = next.filter(|(name, ..)| count <= MOST_SETS && (below(name) || name == domain)) {
            let (name, kind, identifier) = &start;
            let mut query = vec![("name", name.as_str()), ("type", kind)];
            query.extend(identifier.as_deref().map(|identifier| ("identifier", identifier)));
            let (more, following) = self.page(&query).await?;
            count += more.iter().filter(|set| below(&set.name)).count();
            sets.extend(more);
            next = following.filter(|following| *following != start);
        }
        if count > MOST_SETS {
            return Err(Error::new(LIST, Kind::Other, "the domain has more than 100,000 records"));
        }
        sets.retain(|set| below(&set.name));
        Ok(sets)
    }

    /// Applies whole or not at all: it fails if an `old` set has changed or a `new` one exists. Returns its id.
    pub async fn change(&self, old: &[RecordSet], new: &[RecordSet]) -> Result<String, Error> {
        let changes = old.iter().map(|set| change("DELETE", set)).chain(new.iter().map(|set| change("CREATE", set)));
        let body = format!(
            "<ChangeResourceRecordSetsRequest xmlns=\"https://route53.amazonaws.com/doc/2013-04-01/\">\
             <ChangeBatch><Changes>{}</Changes></ChangeBatch></ChangeResourceRecordSetsRequest>",
            changes.collect::<String>()
        );
        let answer =
            self.call("route53:ChangeResourceRecordSets", &format!("hostedzone/{}/rrset", self.id), body).await?;
        Ok(xml_text(&answer, "Id").unwrap_or_default().rsplit('/').next().unwrap_or_default().to_owned())
    }

    /// Replaces the old sets of each pair with its new ones, in as few changes as Route 53 allows.
    pub async fn change_all(&self, mut pairs: &[(Vec<RecordSet>, Vec<RecordSet>)]) -> Result<(), Error> {
        while !pairs.is_empty() {
            let mut values = 0;
            let mut characters = 0;
            let fitting = pairs.iter().take_while(|(old, new)| {
                for value in old.iter().chain(new).flat_map(|set| &set.values) {
                    values += 1;
                    characters += value.len();
                }
                values <= MOST_VALUES && characters <= MOST_CHARACTERS
            });
            let (batch, rest) = pairs.split_at(fitting.count().max(1));
            let (old, new): (Vec<_>, Vec<_>) = batch.iter().cloned().unzip();
            self.change(&old.concat(), &new.concat()).await?;
            pairs = rest;
        }
        Ok(())
    }

    /// Waits until all of the zone's name servers have a change.
    pub async fn served(&self, change: &str) -> Result<(), Error> {
        const ACTION: &str = "route53:GetChange";
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(300) {
            match self.call(ACTION, &format!("change/{change}"), String::new()).await {
                Ok(answer) if xml_text(&answer, "Status").as_deref() == Some("INSYNC") => return Ok(()),
                Err(error) if !error.is_passing() => return Err(error),
                _ => tokio::time::sleep(Duration::from_secs(3)).await,
            }
        }
        Err(Error::new(ACTION, Kind::Other, "the change is still pending after 5 minutes"))
    }

    async fn page(&self, query: &[(&str, &str)]) -> Result<(Vec<RecordSet>, Option<Start>), Error> {
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
        // A signature takes a space only in this form.
        let query = query.replace('+', "%20");
        let xml = self.call(LIST, &format!("hostedzone/{}/rrset?{query}", self.id), String::new()).await?;
        let document =
            roxmltree::Document::parse(xml.trim_start()).map_err(|error| Error::new(LIST, Kind::Other, error))?;
        let plain = |name: &str| name.trim().trim_end_matches('.').to_ascii_lowercase();
        let sets = document.descendants().filter(|node| node.has_tag_name("ResourceRecordSet")).filter_map(|set| {
            let text = |name| set.children().find(|node| node.has_tag_name(name))?.text();
            let values = set.descendants().filter(|node| node.has_tag_name("Value")).filter_map(|node| node.text());
            Some(RecordSet {
                name: plain(text("Name")?),
                kind: [text("Type")?].into_iter().chain(text("SetIdentifier")).collect::<Vec<_>>().join(" "),
                ttl: text("TTL").and_then(|ttl| ttl.parse().ok()).unwrap_or(0),
                values: values.map(str::to_owned).collect(),
            })
        });
        let next = xml_text(&xml, "NextRecordName").zip(xml_text(&xml, "NextRecordType"));
        Ok((sets.collect(), next.map(|(name, kind)| (plain(&name), kind, xml_text(&xml, "NextRecordIdentifier")))))
    }

    /// With a body it is a POST.
    async fn call(&self, action: &'static str, path: &str, body: String) -> Result<String, Error> {
        let endpoint = self.aws.endpoint(action, None).await?;
        // One endpoint serves a whole partition.
        let (url, region) = match &endpoint.region {
            china if china.starts_with("cn-") => ("https://route53.amazonaws.com.cn", "cn-northwest-1"),
            europe if europe.starts_with("eusc-") => ("https://route53.amazonaws.eu", "eusc-de-east-1"),
            government if government.starts_with("us-gov-") => {
                ("https://route53.us-gov.amazonaws.com", "us-gov-west-1")
            }
            _ => ("https://route53.amazonaws.com", "us-east-1"),
        };
        let url = format!("{}/2013-04-01/{path}", if endpoint.custom { &endpoint.url } else { url });
        let request = if body.is_empty() {
            http::Request::get(url)
        } else {
            http::Request::post(url).header("content-type", "text/xml")
        };
        self.aws.pacer.wait(action).await;
        let answer = checked(action, self.aws.send(action, region, request, body.into_bytes()).await)?;
        Ok(String::from_utf8_lossy(&answer.body).into_owned())
    }
}

fn change(action: &str, set: &RecordSet) -> String {
    let values: String = set
        .values
        .iter()
        .map(|value| format!("<ResourceRecord><Value>{}</Value></ResourceRecord>", escape(value)))
        .collect();
    format!(
        "<Change><Action>{action}</Action><ResourceRecordSet><Name>{}.</Name><Type>{}</Type><TTL>{}</TTL>\
         <ResourceRecords>{values}</ResourceRecords></ResourceRecordSet></Change>",
        escape(&set.name),
        set.kind,
        set.ttl
    )
}
