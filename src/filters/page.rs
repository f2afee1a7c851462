//! The frame of the pages that berthgate itself shows a browser.

/// Each part is HTML.
pub fn render(title: &str, progress: &str, text: &str, footer: &str) -> String {
    include_str!("page.html")
        .replace("<!-- title -->", title)
        .replace("<!-- progress -->", progress)
        .replace("<!-- text -->", text)
        .replace("<!-- footer -->", footer)
}
