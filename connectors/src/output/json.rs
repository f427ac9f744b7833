//! Output as JSON: one object for each record.

use super::record::{OutputFields, OutputRecord, OutputValue};

/// Appends `record` as one line of JSON, without the line end.
pub fn write<R: OutputRecord>(out: &mut Vec<u8>, record: &R) {
    open_object(out, record);
    if let Some(matches) = record.matches() {
        [",\"", R::LIST, "\":["].into_iter().for_each(|text| out.extend(text.as_bytes()));
        for (index, found) in matches.enumerate() {
            if index > 0 {
                out.push(b',');
            }
            open_object(out, &found);
            out.push(b'}');
        }
        out.push(b']');
    }
    out.push(b'}');
}

/// `record` as JSON.
pub fn to_string(record: &impl OutputRecord) -> String {
    let mut bytes = Vec::new();
    write(&mut bytes, record);
    String::from_utf8(bytes).expect("every field is text")
}

/// Appends an opening brace and the fields of `object`, which has at least one.
#[inline]
fn open_object(out: &mut Vec<u8>, object: &impl OutputFields) {
    let mut separator = b'{';
    object.visit(
        #[inline(always)]
        |name, value| {
            out.extend([separator, b'"']);
            out.extend(name.as_bytes());
            out.extend(b"\":");
            separator = b',';
            match value {
                // Writing a string to a vector cannot fail.
                OutputValue::Text(text) => _ = serde_json::to_writer(&mut *out, text),
                OutputValue::Time(_) => {
                    out.push(b'"');
                    value.write_bare(out);
                    out.push(b'"');
                }
                _ => value.write_bare(out),
            }
        },
    );
}
