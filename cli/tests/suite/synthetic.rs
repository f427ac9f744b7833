//! Seeded synthetic streams.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

/// Midnight at the start of 2020, in epoch seconds.
pub const START: u64 = 1_577_836_800;

pub fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub fn normal(rng: &mut impl Rng) -> f64 {
    (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt() * (std::f64::consts::TAU * rng.random::<f64>()).cos()
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[derive(Debug, Clone, Copy)]
pub enum Shape {
    Text,
    Dense,
    Signed,
    Set,
}

/// Words with a long-tailed frequency, as in real text.
fn words(rng: &mut impl Rng) -> Vec<String> {
    let count = if rng.random_bool(0.05) { 40 } else { rng.random_range(2..9) };
    (0..count).map(|_| format!("w{}", 2000f64.powf(rng.random()) as u32)).collect()
}

fn content(shape: Shape, rng: &mut impl Rng) -> (&'static str, Value) {
    match shape {
        Shape::Text => ("text", words(rng).join(" ").into()),
        Shape::Set => ("set", words(rng).into()),
        Shape::Dense => ("vector", (0..24).map(|_| normal(rng)).collect()),
        Shape::Signed => ("sparse", words(rng).into_iter().map(|word| (word, normal(rng))).collect()),
    }
}

/// Gives one record in three the content of one of a few others, as reposts do.
pub fn flood(records: &mut [Value], originals: &[Value]) {
    let mut rng = rng(2);
    for record in records.iter_mut().step_by(3) {
        let original = &originals[rng.random_range(0..5)];
        for key in ["text", "set", "vector", "sparse"] {
            record[key] = original[key].clone();
        }
    }
}

/// Interests in recent `items`, mostly in a few of them, and some with a new quality.
pub fn interests(items: &[Value]) -> Vec<Value> {
    let mut rng = rng(3);
    let interest = |(number, item): (usize, &Value)| {
        let earlier = number.saturating_sub(3000f64.powf(rng.random()) as usize) / 7 * 7;
        let quality = rng.random_bool(0.1).then(|| rng.random::<f64>());
        json!({"id": items[earlier]["id"], "time": item["time"], "quality": quality})
    };
    items.iter().enumerate().map(interest).collect()
}

/// Items of mixed quality, two to a minute, some replacing earlier ones; and queries among them.
pub fn stream(shape: Shape, items: u64, queries: u64) -> (Vec<Value>, Vec<Value>) {
    let mut rng = rng(1);
    let item = |number: u64| {
        let (key, content) = content(shape, &mut rng);
        let id = if rng.random_bool(0.05) { rng.random_range(0..=number) } else { number };
        let quality = [1.0, 1.0, 0.6, 0.2][rng.random_range(0..4)];
        json!({"id": id, "time": START + 60 * (number / 2), key: content, "quality": quality})
    };
    let item_records = (0..items).map(item).collect();
    let query = |number: u64| {
        let (key, content) = content(shape, &mut rng);
        json!({"id": format!("q{number}"), "time": START + 30 * ((number + 1) * items / queries), key: content})
    };
    (item_records, (0..queries).map(query).collect())
}
