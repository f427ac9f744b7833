//! Takes the markup out of a text.

use html5gum::emitters::callback::{CallbackEmitter, CallbackEvent};
use html5gum::{Span, Tokenizer};

crate::named_enum! {
    /// The markup that texts are written in.
    Markup {
        /// Text is taken as it is, even if it looks like HTML.
        None = "none",
        /// Tags, comments, scripts and styles are dropped, and entities are decoded.
        Html = "html",
    }
}

/// The elements that can begin or end within a word. Any other tag separates words.
const INLINE: [&str; 17] = [
    "a", "abbr", "b", "code", "em", "font", "i", "mark", "s", "small", "span", "strong", "sub", "sup", "tt",
    "u", "wbr",
];

/// Other elements that show a text to be HTML.
const BLOCKS: [&str; 16] = [
    "blockquote",
    "body",
    "br",
    "div",
    "h1",
    "h2",
    "h3",
    "hr",
    "html",
    "img",
    "li",
    "p",
    "pre",
    "script",
    "td",
    "ul",
];

const COMMON_ENTITIES: [&str; 7] = ["&amp;", "&lt;", "&gt;", "&quot;", "&nbsp;", "&#39;", "&#x27;"];

/// The pieces of text that a browser would show for `html`, with a space for each break between words.
pub(super) fn shown_text(html: &str) -> impl Iterator<Item = String> {
    let mut is_hidden = false;
    let mut emitter = CallbackEmitter::new(move |event: CallbackEvent<'_>, _: Span<()>| {
        let name = match event {
            CallbackEvent::String { value } => {
                return (!is_hidden).then(|| String::from_utf8_lossy(value).into_owned());
            }
            CallbackEvent::OpenStartTag { name } | CallbackEvent::EndTag { name } => name,
            _ => return None,
        };
        is_hidden = matches!(event, CallbackEvent::OpenStartTag { name: b"script" | b"style" });
        (!INLINE.iter().any(|inline| inline.as_bytes() == name)).then(|| " ".to_owned())
    });
    // Without this, a `<` in a script would open a tag.
    emitter.naively_switch_states(true);
    Tokenizer::new_with_emitter(html, emitter).flatten()
}

/// Whether `text` has a common tag or entity.
pub(super) fn looks_like_html(text: &str) -> bool {
    let is_tag = |after: &str| {
        let name = after.strip_prefix('/').unwrap_or(after);
        let (name, rest) = name.split_at(name.bytes().take_while(u8::is_ascii_alphanumeric).count());
        // `Vec<U>`, `a<b and` and the ticker `<P>` are no tags. So an inline element, or one in capitals,
        // shows only by its end tag.
        let is_known = match after.starts_with('/') {
            true => INLINE.iter().chain(&BLOCKS).any(|known| known.eq_ignore_ascii_case(name)),
            false => BLOCKS.contains(&name),
        };
        is_known && rest.starts_with(['>', ' ', '/'])
    };
    memchr::memchr2_iter(b'<', b'&', text.as_bytes()).any(|start| match text[start..].strip_prefix('<') {
        Some(after) => is_tag(after),
        None => COMMON_ENTITIES.iter().any(|entity| text[start..].starts_with(entity)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_browser_shows_is_kept() {
        let html = "<style>p > a {}</style><P class='x>y'>Fi<b>sh</b> &amp; chips<br>caf&eacute; 1 < 2<!-- no --></p>\
                    <script>if (a<b) go()</script>end";
        let shown: String = shown_text(html).collect();
        assert_eq!(
            shown.split_whitespace().collect::<Vec<_>>(),
            ["Fish", "&", "chips", "café", "1", "<", "2", "end"]
        );
    }

    #[test]
    fn html_is_told_from_other_angle_brackets() {
        for text in ["<p>one", "a<br/>b", "<P>one</P>", "<a href='x'>y</a>", "R&amp;D"] {
            assert!(looks_like_html(text), "{text}");
        }
        for text in ["Vec<U> if a<b and c>d", "Acme <ACME.O> and <P> up", "R&D; <é", "<"] {
            assert!(!looks_like_html(text), "{text}");
        }
    }
}
