//! EC2's `DescribeInstances` and `DescribeNetworkInterfaces`, in the query protocol.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::model::{Account, Status, Task};
use super::wire::{Answer, Refusal};

/// How a call names and lists what it describes.
struct Kind {
    prefix: &'static str,
    filter: &'static str,
    parameter: &'static str,
    not_found: &'static str,
    set: &'static str,
    item: fn(&str, &Task) -> String,
}

const INSTANCES: Kind = Kind {
    prefix: "i-",
    filter: "instance-id",
    parameter: "InstanceId.",
    not_found: "InvalidInstanceID.NotFound",
    set: "reservationSet",
    item: reservation,
};

const INTERFACES: Kind = Kind {
    prefix: "eni-",
    filter: "network-interface-id",
    parameter: "NetworkInterfaceId.",
    not_found: "InvalidNetworkInterfaceID.NotFound",
    set: "networkInterfaceSet",
    item: interface,
};

pub(super) fn form(body: &str) -> BTreeMap<String, String> {
    url::form_urlencoded::parse(body.as_bytes()).into_owned().collect()
}

pub(super) fn answer(account: &Account, action: &str, body: &str) -> Answer<String> {
    let form = form(body);
    let (kind, tasks): (_, Vec<_>) = match action {
        "DescribeInstances" if form.contains_key("Version") => {
            (INSTANCES, account.hosted_tasks().filter(|task| !task.external).collect())
        }
        "DescribeNetworkInterfaces" if form.contains_key("Version") => {
            (INTERFACES, account.tasks().filter(|task| task.last_status != Status::Stopped).collect())
        }
        _ => return Err(Refusal::misuse("InvalidAction", "The action is not valid for this web service.")),
    };
    if form.get("Filter.1.Name").is_some_and(|name| name != kind.filter) {
        return Err(Refusal::misuse("InvalidParameterValue", "The filter is invalid."));
    }
    let values = |prefix: &str| -> Vec<_> {
        form.iter().filter(|(key, _)| key.starts_with(prefix)).map(|(_, value)| value).collect()
    };
    let (filtered, named) = (values("Filter.1.Value."), values(kind.parameter));
    if filtered.len() > 200 {
        return Err(Refusal::misuse("FilterLimitExceeded", "The maximum number of filter values is 200."));
    }
    let all: BTreeMap<_, _> =
        tasks.into_iter().map(|task| (format!("{}{}", kind.prefix, task.host_id()), task)).collect();
    // A filter skips an unknown id, but naming one fails the whole call.
    if named.iter().any(|id| !all.contains_key(*id)) {
        return Err(Refusal::new(400, kind.not_found, "An ID does not exist."));
    }
    let wanted = |id: &String| [&filtered, &named].iter().all(|ids| ids.is_empty() || ids.contains(&id));
    let items: String = all.iter().filter(|(id, _)| wanted(id)).map(|(id, task)| (kind.item)(id, task)).collect();
    Ok(format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <{action}Response xmlns=\"http://ec2.amazonaws.com/doc/2016-11-15/\">\
         <requestId>0</requestId><{set}>{items}</{set}></{action}Response>",
        set = kind.set,
    ))
}

fn private_address(task: &Task) -> String {
    match task.ip {
        IpAddr::V4(ip) => format!("<privateIpAddress>{ip}</privateIpAddress>"),
        IpAddr::V6(ip) => format!("<ipv6Address>{ip}</ipv6Address>"),
    }
}

fn interface(id: &str, task: &Task) -> String {
    let association = task.public_ip.map(|ip| format!("<association><publicIp>{ip}</publicIp></association>"));
    let (address, association) = (private_address(task), association.unwrap_or_default());
    format!("<item><networkInterfaceId>{id}</networkInterfaceId><status>in-use</status>{address}{association}</item>")
}

fn reservation(id: &str, task: &Task) -> String {
    let address = private_address(task);
    format!(
        "<item><reservationId>r-{host}</reservationId><instancesSet><item><instanceId>{id}</instanceId>\
         <instanceState><code>16</code><name>running</name></instanceState>\
         <placement><availabilityZone>{zone}</availabilityZone></placement>{address}\
         <networkInterfaceSet><item><networkInterfaceId>eni-{host}</networkInterfaceId>{address}</item>\
         </networkInterfaceSet></item></instancesSet></item>",
        host = task.host_id(),
        zone = task.zone,
    )
}

pub(super) fn error(Refusal { code, message, .. }: &Refusal) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <Response><Errors><Error><Code>{code}</Code><Message>{message}</Message></Error></Errors>\
         <RequestID>0</RequestID></Response>"
    )
}
