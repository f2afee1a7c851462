//! Every text from the file, from ECS or from a request goes through [`text`] on its way into the page.

pub fn text(raw: &str) -> String {
    crate::http::markup::escape(raw).replace('"', "&quot;").replace('\'', "&#39;")
}
