//! Fuzz targets. Each panics if its input shows a fault, and the tests replay the inputs that once did.

mod checkpoint;
mod files;
mod served;
mod values;

/// Takes any bytes.
pub type Target = fn(&[u8]);

/// By the names of their folders in `findings`.
pub const TARGETS: [(&str, Target); 5] = [
    ("text", files::text),
    ("binary", files::binary),
    ("values", values::values),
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
