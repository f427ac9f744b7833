//! Checks the fast paths of decoding against the general ones, for tests and fuzzers.

use streamlsh_core::base::bounds::MAX_FIELDS;
use streamlsh_core::record::Limits;

use super::{Decoder, Fields, MessageCounts, Object, SourceLog, json_scan};
use crate::record::entry::Role;

/// The first of a source's `lines` that the fast paths read otherwise than the general ones do, as an item in JSON.
pub fn first_misread<'t>(fields: &Fields, lines: impl IntoIterator<Item = &'t str>) -> Option<&'t str> {
    let [fast, general] = [(); 2].map(|()| decoder(fields));
    let members = |record: &Object<'_>| -> Vec<_> {
        record.fields().map(|field| (field.key.to_owned(), field.value.raw().into_owned())).collect()
    };
    lines.into_iter().find(|line| {
        match (Object::parse(line), Object::parse_any(line, MAX_FIELDS, "fields")) {
            (Ok(scanned), Ok(parsed)) => {
                let (mut fast_id, mut general_id) = (None, None);
                members(&scanned) != members(&parsed)
                    || members(&parsed).iter().any(|(_, json)| has_misread_strings(json))
                    || fast.read(scanned, &mut fast_id) != general.read_any(parsed, &mut general_id)
                    || fast_id != general_id
            }
            (scanned, parsed) => scanned.err() != parsed.err(),
        }
    })
}

fn decoder(fields: &Fields) -> Decoder {
    Decoder::new(
        SourceLog::new(String::new(), &MessageCounts::default()),
        Role::Items,
        fields,
        Limits::default(),
    )
}

fn has_misread_strings(json: &str) -> bool {
    let mut strings = Vec::new();
    json_scan::for_each_plain_string(json, |string| strings.push(string.to_owned())).is_some()
        && serde_json::from_str(json).ok() != Some(strings)
}

#[cfg(test)]
mod tests {
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// Each key, with a value that suits it.
    #[rustfmt::skip]
    const MEMBERS: [(&str, &str); 24] = [
        ("id", "7"), ("ID", r#""a""#), ("uuid", r#""b""#), ("time", "1700000000"), ("ts", r#""2024-01-31T14:05:00Z""#),
        ("date", r#""2024-01-31""#), ("text", r#""oil \u00e9\n""#), ("title", r#""gas""#), ("body", r#"["a", "b"]"#),
        ("set", r#"["a", "", "é"]"#), ("vector", "[1, -0.5e1]"), ("sparse", r#"{"0": 1}"#), ("emb", r#""AACAPw==""#),
        ("own", r#""1 2""#), ("quality", "0.5"), ("delete", "false"), ("meta", r#"{"a": [{}]}"#), ("__op", r#""d""#),
        ("op", r#""c""#), ("ts_ms", "5"), ("user", "null"), ("a0", "1"), ("a1", "2"), ("a2", "3"),
    ];
    #[rustfmt::skip]
    const ODD_VALUES: [&str; 14] = [
        "null", "true", r#""""#, r#""\uffff""#, r#""\ud800""#, r#"{"0":1}"#, "[]", "[[[[[[[[[[1]]]]]]]]]]", "1.0", "01",
        r#""9:30""#, "-", "1e", r#"["a",]"#,
    ];

    fn record(members: &[(&str, &str)]) -> String {
        let members: Vec<_> = members.iter().map(|(key, value)| format!(r#""{key}": {value}"#)).collect();
        format!("{{{}}}", members.join(", "))
    }

    #[test]
    fn the_fast_paths_read_what_the_general_ones_do() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let own = Some("own".to_owned());
        let named = [
            Fields::default(),
            Fields { text: vec!["own".into()], ..Fields::default() },
            Fields { vector: own.clone(), time: Some("none".into()), ..Fields::default() },
            Fields { set: own.clone(), id: Some("user".into()), ..Fields::default() },
            Fields { id: Some("quality".into()), ..Fields::default() },
            Fields {
                id: Some("a0".into()),
                quality: Some("a0".into()),
                quality_scale: Some(9.0),
                ..Fields::default()
            },
            Fields { id: own, delete: Some("a0".into()), ..Fields::default() },
        ];
        let mut usual = 0;
        for fields in named.iter().cycle().take(4000) {
            let count = rng.random_range(1..5);
            let members: Vec<_> = MEMBERS.choose_multiple(&mut rng, count).copied().collect();
            let mut lines = vec![record(&members); 2];
            for _ in 0..6 {
                let mut changed = members.clone();
                changed[rng.random_range(0..count)].1 = ODD_VALUES.choose(&mut rng).unwrap();
                let mut damaged = lines[0].clone().into_bytes();
                let at = rng.random_range(0..damaged.len());
                damaged[at] = *b"\"\\,:{}[] \t\n\x010e-.u".choose(&mut rng).unwrap();
                lines.extend([record(&changed)].into_iter().chain(String::from_utf8(damaged)));
            }
            assert_eq!(first_misread(fields, lines.iter().map(String::as_str)), None, "after {}", lines[0]);
            let (decoder, first) = (decoder(fields), || Object::parse(&lines[0]).unwrap());
            _ = decoder.read(first(), &mut None);
            usual += usize::from(decoder.read_usual_item(&first(), &mut None).is_some());
        }
        assert!(usual > 200, "only {usual} shapes have had the fast path");
    }
}
