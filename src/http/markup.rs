//! Text inside HTML and XML.

/// For the content of an element. An attribute's value needs its quotes escaped too.
pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
