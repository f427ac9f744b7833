//! Fuzz targets. Each panics if its input reveals a bug. The test replays the inputs that have revealed one.

mod checkpoint;
mod fast_paths;
mod files;
mod schemas;
mod served;
mod values;

/// A fuzz target, which must accept any bytes.
pub type FuzzTarget = fn(&[u8]);

/// All targets, each with the name of its folder in `findings`.
pub const TARGETS: [(&str, FuzzTarget); 7] = [
    ("text", files::text),
    ("binary", files::binary),
    ("schemas", schemas::schemas),
    ("values", values::values),
    ("fast", fast_paths::fast_paths),
    ("checkpoint", checkpoint::resume),
    ("served", served::served),
];

#[test]
fn findings_stay_fixed() {
    let mut count = 0;
    for (name, target) in TARGETS {
        for file in
            std::fs::read_dir(format!("{}/findings/{name}", env!("CARGO_MANIFEST_DIR"))).into_iter().flatten()
        {
            let path = file.unwrap().path();
            println!("{}", path.display());
            target(&std::fs::read(path).unwrap());
            count += 1;
        }
    }
    assert!(count > 0);
}
