//! The names under the previews' domain that other routes have. Such a route ranks above a preview of that name.

use std::collections::HashMap;

use crate::config::Host;
use crate::router::{PathForm, Table};

#[derive(Default)]
pub struct Owners(HashMap<String, Owner>);

pub struct Owner {
    pub route: String,
    /// It takes the front page for every visitor. Otherwise it takes only some paths or some requests.
    pub hides_preview: bool,
}

impl Owners {
    pub fn new(table: &Table, domain: &Host) -> Self {
        let suffix = format!(".{domain}");
        let mut owners = HashMap::<_, Owner>::new();
        for route in table.routes.iter().filter(|route| route.attributes.alias.is_none()) {
            for host in route.hosts.iter().filter(|host| host.suffix().is_none()) {
                let Some(name) = host.as_str().strip_suffix(&suffix) else { continue };
                if owners.get(name).is_none_or(|owner| !owner.hides_preview) {
                    let hides_preview = route.spec().when.is_none() && route.matches_path("/", PathForm::Matched);
                    owners.insert(name.to_owned(), Owner { route: route.name.clone(), hides_preview });
                }
            }
        }
        Self(owners)
    }

    pub fn of(&self, name: &str) -> Option<&Owner> {
        self.0.get(name)
    }
}
